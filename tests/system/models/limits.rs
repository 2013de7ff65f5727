use osd_initiator::protocol::record::{Records, Versioning};
use osd_initiator::{Cause, Error as DeviceError};
use osd_models::{Checkpoints, Error, Fork, Layout, Part, Result, Table, transact};
use osd_tests::simulation::Rig;

use super::{CONTAINER, DEVICE_SIZE};

const FORK: Fork = Fork { object: 1, fork: 1 };

fn device() -> Rig {
    Rig::new(DEVICE_SIZE).0
}

fn table(columns: u64, shards: u64) -> Result<Table> {
    let names: Vec<_> = (0..columns).map(|column| column.to_string()).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    Table::create(vec![device().osd()], CONTAINER, &names, shards as u16)
}

/// Begins a checkpoint whose ranks share `parts` objects of `size` bytes.
fn begin(ranks: u64, block: u64, parts: u64, size: u64) -> Result<()> {
    let parts = vec![Part { device: 0, size }; parts as usize];
    let layout = Layout::NTo1 { ranks: ranks as u32, block, parts };
    Checkpoints::create(vec![device().osd()], CONTAINER)?.begin(&layout).map(drop)
}

#[test]
fn tables_and_checkpoints_pass_at_their_limits_and_name_them_just_past() {
    type Call = fn(u64) -> Result<()>;
    const RANKS: &str = "a checkpoint has 1 to 16,384 ranks, and as many parts";
    let rows: [(u64, &str, Call); 6] = [
        (1000, "a table has 1 to 1000 columns", |columns| {
            table(columns, 1)?.put(0, &vec!["cell"; columns as usize]).map(drop)
        }),
        (4096, "a table has from one shard a device to 4096", |shards| table(1, shards).map(drop)),
        (16_384, RANKS, |ranks| begin(ranks, 1, 1, 1)),
        (16_384, RANKS, |parts| begin(1, 1, parts, 1)),
        (1 << 62, "a checkpoint has at most 4 EiB", |size| begin(1, 1, 1, size)),
        (1 << 40, "a block has 1 byte to 1 TiB", |block| begin(1, block, 1, 1)),
    ];
    for (limit, rule, call) in rows {
        call(limit).unwrap_or_else(|error| panic!("{rule}: {error}"));
        assert!(matches!(call(limit + 1), Err(Error::Invalid(said)) if said == rule), "{rule}");
    }
}

#[test]
fn a_set_has_at_most_1024_devices() {
    let rig = device();
    let create = |count| Checkpoints::create((0..count).map(|_| rig.osd()).collect(), CONTAINER);
    // They are all one device, which shows only once their number has passed.
    assert!(matches!(create(1024), Err(Error::WrongDevices(_))));
    assert!(matches!(create(1025), Err(Error::Invalid("a set has 1 to 1024 devices"))));
}

#[test]
fn a_transaction_and_a_row_must_fit_one_batch() {
    let mut osd = device().osd();
    let max_data = osd.limits().max_data;
    let mut put = |count: u64, step: u64, value: &str| {
        transact(&mut osd, CONTAINER, |transaction| {
            (0..count).for_each(|index| transaction.put(FORK.key(index * step), &value));
            Ok::<_, Error>(())
        })
    };
    put(1024, 2, "apart").and_then(|()| put(5000, 1, "neighbours")).unwrap();
    let Err(Error::Device(error)) = put(1025, 2, "apart") else { panic!() };
    assert_eq!(error.sense().map(|it| (it.cause, it.detail)), Some((Cause::BatchTooLarge, 1024)));

    let is_too_large = |result| matches!(result, Err(Error::Device(DeviceError::TooLarge { limit, .. })) if limit == max_data);
    // The length of a value takes three bytes.
    put(1, 1, &"x".repeat(max_data - 3)).unwrap();
    assert!(is_too_large(put(1, 1, &"x".repeat(max_data - 2))));
    let mut table = table(2, 1).unwrap();
    table.put(0, &[vec![1; max_data - 1], vec![1]]).unwrap();
    assert!(is_too_large(table.put(0, &[vec![1; max_data], vec![1]]).map(drop)));
}

#[test]
fn a_scan_refuses_a_run_of_empty_records() {
    let rig = device();
    let mut table = Table::create(vec![rig.osd()], CONTAINER, &["only"], 1).unwrap();
    let everything = Records { object: 1, fork: 0, first: 0, last: u64::MAX };
    rig.osd().write_records(CONTAINER, everything, Versioning::None(1), &[]).unwrap();
    let scanned = table.scan("only", |_, _| Err(std::io::ErrorKind::Other.into()));
    assert!(matches!(scanned, Err(Error::Malformed { object: 1, fork: 0, record: 0, .. })));
}

#[test]
fn a_label_of_a_later_format_asks_for_a_newer_release() {
    let open = |kind: &str| {
        let rig = device();
        // Whatever follows the kind may have another layout by then.
        let labelled = transact(&mut rig.osd(), CONTAINER, |transaction| {
            transaction.put(Fork { object: 0, fork: 1 }.key(0), &kind);
            Ok::<_, Error>(())
        });
        labelled.unwrap();
        let table = Table::open(vec![rig.osd()], CONTAINER).err();
        let checkpoints = Checkpoints::open(vec![rig.osd()], CONTAINER).err();
        [table, checkpoints].map(Option::unwrap)
    };
    assert!(matches!(open("table 2"), [Error::NewerVersion(2), Error::NotFound(_)]));
    assert!(matches!(open("checkpoints 10"), [Error::NotFound(_), Error::NewerVersion(10)]));
    assert!(open("table 2")[0].to_string().ends_with("needs a newer release"));
}
