//! `--trace`, judged by Wireshark: an implementation of OSD-2 that owes nothing to ours.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;

use osd_initiator::protocol::attribute::user;
use osd_initiator::{AttributeId, Listing, ObjectId, Osd};
use osd_tests::programs::{Daemon, noise, succeed};
use rustix::fs::{CWD, Mode, OFlags, mkfifoat};
use tempfile::tempdir;

const OBJECT: ObjectId = ObjectId::new(0x1_2345, 0x6_789a);
const LABEL: AttributeId = AttributeId::new(0x1_0000, 7);
const LARGE: usize = 1_000_001;

/// One line for each packet that passes `filter`: those of `fields` that it has.
fn decode(folder: &Path, filter: &str, fields: &[&str]) -> Vec<String> {
    let mut tshark = Command::new("tshark");
    // No preferences of the user's may help.
    tshark.current_dir(folder).env("WIRESHARK_CONFIG_DIR", folder);
    tshark.args(["-n", "-r", "osd.pcap", "-Y", filter, "-T", "fields"]);
    tshark.args(fields.iter().flat_map(|field| ["-e", field]));
    let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    succeed(&mut tshark).lines().map(words).collect()
}

#[test]
fn wireshark_agrees_on_what_was_said() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &["--trace", "osd.pcap"]);
    let mut osd = Osd::open(&daemon.socket).unwrap();
    osd.create_partition(OBJECT.partition).unwrap();
    osd.create(OBJECT).unwrap();
    osd.write(OBJECT, 5, &noise(1, LARGE)).unwrap();
    osd.set_attributes(OBJECT, &[(user::USERNAME, b"name"), (LABEL, b"label")]).unwrap();
    let mut other = Osd::open(&daemon.socket).unwrap();
    other.get_attributes(OBJECT, &[user::LOGICAL_LENGTH, LABEL]).unwrap();
    other.read(OBJECT, 3, &mut vec![0; LARGE]).unwrap();
    assert_eq!(other.list(Listing::Objects(OBJECT.partition)).count(), 1);
    osd.remove(OBJECT).unwrap();
    osd.remove(OBJECT).unwrap_err();
    // The trace is whole without a clean shutdown.
    drop(daemon);
    let decode = |filter: &str, fields: &[&str]| decode(folder.path(), filter, fields);

    let commands = "scsi_osd.addcdblen == 228";
    // A packet with data names its action twice.
    let first = |line: &String| line.split(',').next().unwrap().to_owned();
    let actions: Vec<_> =
        decode(commands, &["tcp.stream", "scsi_osd.svcaction"]).iter().map(first).collect();
    let expected =
        "0 0x888b, 0 0x8882, 0 0x8886, 0 0x888f, 1 0x888e, 1 0x8885, 1 0x8883, 0 0x888a, 0 0x888a";
    assert_eq!(actions.join(", "), expected);

    let ids =
        ["scsi_osd.requested_partition_id", "scsi_osd.partition_id", "scsi_osd.user_object_id"];
    let of = |action: &str, fields: &[&str]| {
        decode(&format!("{commands} && scsi_osd.svcaction == {action}"), fields)
    };
    let (partition, object) = ("0x0000000000012345", "0x0000000000012345 000000000006789a");
    for (action, expected) in
        [("0x888b", partition), ("0x888f", object), ("0x888e", object), ("0x8883", partition)]
    {
        assert_eq!(of(action, &ids), [expected], "IDs of {action}");
    }
    // Wireshark 4.0 names OSD-2's READ and WRITE, and leaves their fields as bytes.
    for (action, start) in [("0x8886", 5), ("0x8885", 3)] {
        let fields = ["iscsi.scsicommand.expecteddatatransferlength", "iscsi.ahs.extended_cdb"];
        let expected = format!(
            "{LARGE} {:016x}{:016x}{LARGE:016x}{start:016x}",
            OBJECT.partition, OBJECT.object
        );
        assert_eq!(of(action, &fields)[0][..expected.len()], expected);
    }

    let fields = [
        "scsi_osd.attributes_list.type",
        "scsi_osd.attributes.page",
        "scsi_osd.attribute.number",
        "scsi_osd.attribute.length",
        "scsi_osd.user_object.logical_length",
    ];
    assert_eq!(
        decode("scsi_osd.attributes_list.type", &fields),
        [
            "0x09 0x00000001,0x00010000 0x00000009,0x00000007 4,5".to_owned(),
            "0x01 0x00000001,0x00010000 0x00000082,0x00000007".to_owned(),
            format!("0x09 0x00000001,0x00010000 0x00000082,0x00000007 8,5 {}", LARGE + 5),
        ]
    );

    let listed =
        decode("iscsi.opcode == 0x25 && scsi_osd.user_object_id", &["scsi_osd.user_object_id"]);
    assert_eq!(listed, ["000000000006789a"]);
    let sense = decode("scsi.sns.key", &["scsi.sns.key", "scsi.sns.ascascq"]);
    assert_eq!(sense, ["0x05 0x2400"]);

    // The first client wrote the large buffer and the second read it, each in several PDUs.
    for client in 0..2 {
        let filter = format!("tcp.stream == {client} && iscsi.datasegmentlength > 1000");
        let lengths = decode(&filter, &["iscsi.datasegmentlength"]);
        let total: usize = lengths.iter().map(|length| length.parse::<usize>().unwrap()).sum();
        assert_eq!(total, LARGE, "data of client {client}");
    }
    let complaints =
        decode("_ws.malformed || tcp.analysis.flags", &["frame.number", "_ws.expert.message"]);
    assert!(complaints.is_empty(), "{complaints:?}");
}

#[test]
fn a_trace_that_cannot_be_written_ends_and_the_device_carries_on() {
    let folder = tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    mkfifoat(CWD, &pipe, Mode::RUSR | Mode::WUSR).unwrap();
    let mut reading = OpenOptions::new();
    reading.read(true).custom_flags(OFlags::NONBLOCK.bits() as i32);
    let _never_read = reading.open(&pipe).unwrap();

    let daemon = Daemon::start(folder.path(), &["--trace", "pipe"]);
    let mut osd = Osd::open(&daemon.socket).unwrap();
    let (data, mut stored) = (noise(1, 4 << 20), vec![0; 4 << 20]);
    osd.put(OBJECT, &data[..], None).unwrap();
    osd.read(OBJECT, 0, &mut stored).unwrap();
    assert!(stored == data);
    assert_eq!(daemon.log().matches("the trace in pipe ends here").count(), 1);
    daemon.stop();
}
