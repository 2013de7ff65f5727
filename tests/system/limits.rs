//! The limits of `docs/limits.md` that no other test passes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;

use osd_core::{Request, Step};
use osd_flash::Geometry;
use osd_function::Function;
use osd_initiator::{
    AttributeId, Cause, Error, Form, Listing, Match, MediaKind, ObjectId, Options, Osd, Response,
    Result, Riders, Transport,
};
use osd_protocol::attribute::{ALL, ALL_USER_OBJECTS, page, root, user};
use osd_protocol::cdb::{Action, AttributeParameters, Cdb, Span};
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::security::Scope;
use osd_protocol::segments::{Distribution, entry};
use osd_protocol::vendor::{self, Upload};
use osd_protocol::{CopySource, Criterion, Writer};
use osd_runtime::{Kind, Limits, Manifest, Package};
use osd_stock_functions::Select;
use osd_store::{Layout, Medium, MediumError, MountError};
use osd_tests::cluster::{Client, Cluster};
use osd_tests::functions::{VENDOR_SECRET, filter_from_text, sign, vendor_key};
use osd_tests::simulation::{Rig, object, refusal};

const FILE: ObjectId = object(0);
const PARTITION: ObjectId = ObjectId::partition(FILE.partition);
const EVERY_OBJECT: ObjectId = ObjectId::new(FILE.partition, ALL_USER_OBJECTS);
const FUNCTIONS: ObjectId = ObjectId::partition(1);
const NOTE: AttributeId = AttributeId::new(0x1_0000, 1);
const ALL_NOTES: AttributeId = AttributeId::new(NOTE.page, ALL);
const HAS_NOTE: Criterion<'static> = Criterion { attribute: NOTE, minimum: &[], maximum: &[] };
const ECHO: &str =
    "(drop (call $output (i32.const 0) (call $input (i32.const 0) (local.get $length))))";

/// A call that takes so much of something.
type Call = fn(&mut Osd, usize) -> Result<()>;

/// A device with `FILE`, which is empty.
fn device() -> (Rig, Osd) {
    let rig = Rig::new(32 << 20).0;
    let mut osd = rig.osd();
    osd.create_partition(FILE.partition).and_then(|_| osd.create(FILE)).unwrap();
    (rig, osd)
}

/// Asserts the cause, and the limit that the message states.
#[track_caller]
fn assert_states<T>(result: Result<T>, cause: Option<Cause>, limit: usize, what: &str) {
    let Err(error) = result else { panic!("{what}: it should have been refused") };
    let message = error.to_string();
    let stated = message.split_once("the limit is ").and_then(|it| it.1.split([' ', ')']).next());
    assert_eq!((error.cause(), stated), (cause, Some(&*limit.to_string())), "{what}: {message}");
}

fn assert_limits(rows: &[(&str, usize, Cause, Call)]) {
    for &(what, limit, cause, call) in rows {
        call(&mut device().1, limit).unwrap_or_else(|error| panic!("{what}: {error}"));
        assert_states(call(&mut device().1, limit + 1), Some(cause), limit, what);
    }
}

fn command(action: Action, length: usize) -> Cdb {
    let mut cdb = Cdb::new(action, FILE);
    cdb.set_length(length as u64);
    cdb
}

/// Sends a command that the library would split or refuse by itself.
fn send(osd: &mut Osd, cdb: &Cdb, data_out: &[u8], room: usize) -> Result<()> {
    osd.execute(cdb, data_out, &mut vec![0; room])?.sense.map_or(Ok(()), |sense| Err(sense.into()))
}

fn read_at_once(osd: &mut Osd, length: usize) -> Result<()> {
    osd.set_length(FILE, u64::MAX)?;
    send(osd, &command(Action::Read, length), &[], length)
}

fn begin_upload(osd: &mut Osd) -> Result<()> {
    let mut buffer = [0; vendor::MAX_MESSAGE];
    let mut message = Writer::new(&mut buffer);
    vendor::put(&mut message, &Upload::Begin { informed_size: 0 });
    let (length, mut cdb) = (message.filled(), command(Action::Upload, vendor::MAX_MESSAGE));
    cdb.set_extension(length as u32);
    send(osd, &cdb, &buffer[..length], vendor::MAX_MESSAGE)
}

fn query(osd: &mut Osd, criteria: usize) -> Result<()> {
    osd.query(EVERY_OBJECT, Match::All, &vec![HAS_NOTE; criteria]).map(drop)
}

fn load(osd: &mut Osd, kind: Kind, module: &[u8]) -> Result<ObjectId> {
    osd.trust_vendor(vendor_key())?;
    osd.load_function(FUNCTIONS, &sign("test", kind, module))
}

fn bind_echo(osd: &mut Osd, holder: ObjectId, number: u32, parameters: &[u8]) -> Result<()> {
    let filter = load(osd, Kind::Filter, &filter_from_text(ECHO))?;
    osd.bind(holder, number, filter, parameters)
}

/// Writes a byte at each offset, through a codec that counts to 1,000 for each chunk.
fn encode_bytes(osd: &mut Osd, offsets: impl Iterator<Item = usize>) -> Result<()> {
    let module = wat::parse_str(
        r#"(module
        (import "osd" "output" (func $output (param i32 i32) (result i32)))
        (memory (export "memory") 1)
        (func (export "init") (param i32) (result i32) i32.const 0)
        (func (export "decode") (param i32) (result i32) i32.const 0)
        (func (export "encode") (param i32 i64 i64 i64) (result i32) (local $count i32)
            (loop $again
                (local.set $count (i32.add (local.get $count) (i32.const 1)))
                (br_if $again (i32.lt_u (local.get $count) (i32.const 1000))))
            (drop (call $output (i32.const 0) (i32.const 1))) i32.const 0))"#,
    );
    let codec = load(osd, Kind::Codec, &module.unwrap())?;
    osd.bind(FILE, 1, codec, b"")?;
    let ranges: Vec<_> = offsets.map(|at| at as u64..at as u64 + 1).collect();
    osd.write_ranges(FILE, &ranges, &vec![1; ranges.len()], Form::List)
}

#[test]
fn commands_pass_at_their_limits_and_state_them_just_past() {
    assert_limits(&[
        ("data written", 1 << 20, Cause::TransferTooLarge, |osd, length| {
            send(osd, &command(Action::Write, length), &vec![1; length], 0)
        }),
        ("data read", 1 << 20, Cause::TransferTooLarge, read_at_once),
        ("segments", 262_144, Cause::TooManySegments, |osd, count| {
            let mut cdb = command(Action::Read, count);
            cdb.options |= Distribution::Strided as u8;
            osd.set_length(FILE, u64::MAX).and_then(|()| send(osd, &cdb, &entry(2, 1), count))
        }),
        ("attributes got", 1024, Cause::TooManyAttributes, |osd, count| {
            osd.get_attributes(FILE, &vec![user::LOGICAL_LENGTH; count]).map(drop)
        }),
        ("attributes set", 1024, Cause::TooManyAttributes, |osd, count| {
            osd.set_attributes(FILE, &vec![(NOTE, &b"x"[..]); count])
        }),
        ("criteria", 1024, Cause::TooManyAttributes, query),
        ("sources", 1024, Cause::TooManyAttributes, |osd, count| {
            osd.copy(object(1), &vec![CopySource::new(FILE); count]).map(drop)
        }),
        ("a value", 65_534, Cause::InvalidAttributeValue, |osd, length| {
            let mut cdb = command(Action::SetAttributes, 0);
            let (retrieved, value) = (Span::default(), Span { offset: 0, length: length as u32 });
            cdb.set_attributes(AttributeParameters::Page { page: 0, retrieved, set: NOTE, value });
            send(osd, &cdb, &vec![1; length], 0)
        }),
        ("collections joined", 32, Cause::QuotaExceeded, |osd, count| {
            (0..count).try_for_each(|_| {
                let collection = osd.create_collection(PARTITION)?;
                osd.join(FILE, collection.object)
            })
        }),
        ("collection pointers", 32, Cause::QuotaExceeded, |osd, count| {
            (1..=count as u32).try_for_each(|number| {
                let collection = osd.create_collection(PARTITION)?.object.to_be_bytes();
                osd.set_attribute(FILE, AttributeId::new(page::COLLECTIONS, number), &collection)
            })
        }),
        ("uploads", 64, Cause::TooManyUploads, |osd, count| {
            (0..count).try_for_each(|_| begin_upload(osd))
        }),
    ]);
}

#[test]
fn functions_pass_at_their_limits_and_state_them_just_past() {
    // Twice the data of a command, and three chunks of 64 KiB.
    const CHUNK_BYTES: usize = (2 << 20) + (3 << 16);
    assert_limits(&[
        ("vendors", 64, Cause::NotSettable, |osd, count| {
            (0..count as u8).try_for_each(|it| osd.trust_vendor(osd_runtime::public_key(&[it; 32])))
        }),
        ("a module", 256 << 10, Cause::BadFunction, |osd, length| {
            // A custom section without a name, whose size takes three bytes, fills it up.
            let mut module = filter_from_text("");
            let size = length - module.len() - 4;
            module.extend([0, size as u8 | 0x80, (size >> 7) as u8 | 0x80, (size >> 14) as u8]);
            module.resize(length, 0);
            load(osd, Kind::Filter, &module).map(drop)
        }),
        ("parameters", 1024, Cause::InvalidAttributeValue, |osd, length| {
            bind_echo(osd, FILE, 1, &vec![1; length])
        }),
        ("a chain over two holders", 8, Cause::TooManyFunctions, |osd, count| {
            for (number, holder) in (1..=count as u32).zip([PARTITION, FILE].iter().cycle()) {
                bind_echo(osd, *holder, number, b"").unwrap();
            }
            osd.read(FILE, 0, &mut [0]).map(drop)
        }),
        ("bytes in chunks", CHUNK_BYTES, Cause::TooManyChunks, |osd, length| {
            encode_bytes(osd, (0..length - 1).step_by(512).chain([length - 1]))
        }),
    ]);
}

#[test]
fn the_more_objects_a_command_works_on_the_shorter_its_lists_must_be() {
    let too_many = Some(Cause::TooManyAttributes);
    let set_on_new = |osd: &mut Osd, objects, entries| {
        let riders = (0..entries).fold(Riders::new(), |riders, _| riders.set(NOTE, ""));
        osd.with(riders, |osd| osd.create_many(FILE.partition, objects)).map(drop)
    };
    let (_rig, mut osd) = device();
    assert_states(set_on_new(&mut osd, 2048, 513), too_many, 512, "create");
    assert_states(set_on_new(&mut osd, 65_535, 17), too_many, 16, "create");
    let getting = osd.with(Riders::new().get(NOTE), |osd| osd.create_many(FILE.partition, 2));
    assert!(matches!(getting, Err(Error::Invalid(_))));

    set_on_new(&mut osd, 2047, 17).and_then(|()| query(&mut osd, 512)).unwrap();
    assert_states(query(&mut osd, 513), too_many, 512, "query");
    let set = osd.set_member_attributes(EVERY_OBJECT, &[(NOTE, &b""[..]); 513]);
    assert_states(set, too_many, 512, "set");
    for names in [&[NOTE; 513][..], &[ALL_NOTES; 33]] {
        let got = osd.get_member_attributes(EVERY_OBJECT, names).next().unwrap();
        assert_states(got, too_many, 512, "get");
    }

    set_on_new(&mut osd, 65_535, 0).and_then(|()| query(&mut osd, 16)).unwrap();
    assert_states(query(&mut osd, 17), too_many, 16, "query");
}

#[test]
fn a_list_whose_wildcards_match_nothing_comes_in_pages_all_the_same() {
    let client = Client::new();
    let mut osd = Cluster::new(1, 4 << 20).connect(0, &client).unwrap();
    osd.create_partition(FILE.partition).unwrap();
    let (ids, before) = (osd.create_many(FILE.partition, 65).unwrap(), client.commands());
    let listed = osd.list_with(Listing::Objects(FILE.partition), 0, &[ALL_NOTES; 1024]);
    assert!(listed.map(|entry| entry.unwrap().id).eq(ids));
    assert_eq!(client.commands() - before, 2);
}

#[test]
fn long_values_and_bounds_are_refused_where_they_no_longer_fit() {
    let (_rig, mut osd) = device();
    osd.set_attribute(FILE, NOTE, &[1; 65_534]).unwrap();
    assert_states(osd.set_attribute(FILE, NOTE, &[1; 65_535]), None, 65_534, "a value");

    let mut list = |length| {
        osd.set_attribute(FILE, NOTE, &vec![1; length]).unwrap();
        osd.list_with(Listing::Objects(FILE.partition), 0, &[NOTE]).next().unwrap()
    };
    list(65_512).unwrap();
    assert_states(list(65_513), Some(Cause::ReplyTooLarge), 65_535, "an entry of a list");

    let mut bounded = |length: usize| {
        let (minimum, maximum) = (&vec![1; length - 1][..], &[2][..]);
        osd.query(EVERY_OBJECT, Match::All, &[Criterion { minimum, maximum, ..HAS_NOTE }])
    };
    bounded(65_523).unwrap();
    assert!(matches!(bounded(65_524), Err(Error::Invalid(_))));
}

#[test]
fn a_full_table_of_uploads_gives_up_those_that_were_idle_for_30_seconds() {
    let (rig, mut osd) = device();
    (0..64).for_each(|_| begin_upload(&mut osd).unwrap());
    rig.advance(30_000);
    assert_eq!(refusal(begin_upload(&mut osd)), Cause::TooManyUploads);
    rig.advance(1);
    begin_upload(&mut osd).unwrap();
}

#[test]
fn a_refusal_to_park_states_the_number_or_the_bytes() {
    // What the rig's memory leaves for parking.
    const BYTES: usize = 2_672_640;
    for (size, fitting, limit) in [(512, 256, 256), (BYTES / 3, 3, BYTES)] {
        let (rig, _) = device();
        let mut sent = envelope::header(&command(Action::Append, 0), 0).to_vec();
        sent.resize(size, 0);
        let park = |tag| {
            let cdb = Envelope { collect: false, tag, length: size as u32 }.encode();
            let done = rig.request(Request::new(0, &cdb, &sent, &mut []));
            done.sense.map_or(Ok(()), |sense| Err(Error::from(sense)))
        };
        (1..=fitting).for_each(|tag| park(tag).unwrap());
        assert_states(park(fitting + 1), Some(Cause::TooManyParked), limit, "parking");
    }
}

#[test]
fn lengths_tags_and_times_end_at_their_highest_values() {
    let (_rig, mut osd) = device();
    osd.set_length(FILE, u64::MAX - 1).and_then(|()| osd.insert(FILE, 0, b"x")).unwrap();
    assert_eq!(refusal(osd.insert(FILE, 0, b"x")), Cause::RangeOverflow);
    osd.create_and_write(object(1), 0, b"x").unwrap();
    let sources = [FILE, object(1)].map(CopySource::new);
    assert_eq!(refusal(osd.copy(object(2), &sources)), Cause::RangeOverflow);
    osd.copy(object(2), &sources[..1]).unwrap();

    osd.set_attribute(FILE, user::TAG, &0x7fff_fffe_u32.to_be_bytes()).unwrap();
    assert_eq!(osd.revoke(Scope::Object(FILE)).unwrap(), 0x7fff_ffff);
    assert_eq!(refusal(osd.revoke(Scope::Object(FILE))), Cause::VersionOverflow);

    // The rig's clock cannot be set, which only a valid time finds out.
    let causes = [(1u64 << 47) - 1, 1 << 47].map(|time| {
        refusal(osd.set_attribute(ObjectId::ROOT, root::ADJUSTABLE_CLOCK, &time.to_be_bytes()[2..]))
    });
    assert_eq!(causes, [Cause::NotSettable, Cause::InvalidAttributeValue]);
}

#[test]
fn the_search_for_a_free_id_gives_up() {
    let (rig, mut osd) = device();
    // These are the rig's numbers after it is reseeded.
    let mut places = fastrand::Rng::with_seed(2);
    for taken in (0..15).map(|_| places.u64(..)).chain([u64::MAX]) {
        osd.create(ObjectId::new(FILE.partition, taken)).unwrap();
    }
    rig.reseed();
    assert_eq!(refusal(osd.create(PARTITION)), Cause::NoFreeId);
    osd.create(PARTITION).unwrap();
}

#[test]
fn the_codecs_of_a_command_share_its_fuel() {
    let write = |chunks: usize| {
        let ((rig, mut osd), mut limits) = (device(), Limits::DEFAULT);
        limits.fuel = 100_000;
        rig.limit_functions(limits);
        encode_bytes(&mut osd, (0..chunks).map(|index| index << 20))
    };
    write(16).unwrap();
    let error = write(4096).unwrap_err();
    assert_eq!(error.cause(), Some(Cause::FunctionFailed));
    assert!(error.to_string().ends_with("the command ran out of fuel"), "{error}");
}

#[test]
fn sixteen_modules_and_sixteen_cursors_are_kept_and_a_cursor_for_a_minute() {
    type Meanwhile = fn(&Rig, &mut Osd, u64);
    let rows: [(&str, u64, Meanwhile); 3] = [
        ("other modules", 15, |_, osd, count| {
            for id in (1..=count).map(object) {
                osd.create(id).and_then(|_| bind_echo(osd, id, 1, b"")).unwrap();
            }
        }),
        ("other cursors", 15, |_, osd, count| {
            for id in (1..=count).map(object) {
                osd.create_and_write(id, 0, b"ab").and_then(|_| osd.read(id, 0, &mut [0])).unwrap();
            }
        }),
        ("milliseconds", 60_000, |rig, _, time| {
            rig.advance(time);
            rig.tick();
        }),
    ];
    for (what, limit, meanwhile) in rows {
        let reads_on_at_once = [limit, limit + 1].map(|amount| {
            let (rig, mut osd) = device();
            bind_echo(&mut osd, PARTITION, 1, b"").unwrap();
            osd.write(FILE, 0, b"ab").and_then(|()| osd.read(FILE, 0, &mut [0])).unwrap();
            meanwhile(&rig, &mut osd, amount);
            let mut cdb = command(Action::Read, 1);
            cdb.set_start(1);
            let sent = envelope::header(&cdb, 1);
            let cdb = Envelope { collect: false, tag: 0, length: sent.len() as u32 }.encode();
            matches!(rig.begin(Request::new(0, &cdb, &sent, &mut [0])), Step::Done(_))
        });
        assert_eq!(reads_on_at_once, [true, false], "{what}");
    }
}

#[test]
fn the_words_of_a_manifest_and_the_field_of_select_are_limited() {
    let signs = |lengths: [usize; 3]| {
        let [name, version, description] = lengths.map(|length| "x".repeat(length));
        let mut manifest = Manifest::new(&name, &version, Kind::Filter);
        manifest.description = &description;
        Package::sign(manifest, b"", &VENDOR_SECRET).map(drop).map_err(|fault| fault.to_string())
    };
    signs([32, 32, 200]).unwrap();
    for (lengths, rule) in [
        ([33, 32, 200], "a name is a letter, then up to 31"),
        ([32, 33, 200], "a version is 1 to 32"),
        ([32, 32, 201], "a description is one line of up to 200 bytes"),
    ] {
        assert!(signs(lengths).unwrap_err().contains(rule), "{rule}");
    }
    assert_eq!(Select::start(b"field=65535 min=0").err(), None);
    let refused = Select::start(b"field=65536 min=0").err().unwrap();
    assert_eq!(refused, "field is a name, or from 1 to 65535");
}

#[test]
fn a_medium_has_from_one_mebibyte_to_one_exbibyte() {
    let check = |size| Layout::for_disk(size).check(size);
    assert_eq!([1 << 20, 1 << 60].map(check), [Ok(()); 2]);
    assert_eq!([(1 << 20) - 1, (1 << 60) + 1].map(check), [Err(MountError::Geometry); 2]);

    let (_rig, mut osd) = device();
    let refused = osd.format(Some((1 << 20) - 1));
    assert_states(refused, Some(Cause::CapacityOutOfRange), 1 << 20, "capacity");
    osd.format(Some(1 << 20)).unwrap();
}

#[test]
fn a_chip_passes_at_each_limit_of_its_shape() {
    let nor = |kib: u32| Geometry::nor(32 << 20).with_block_size(kib << 10);
    let nand = |blocks, pages: u32| Geometry::nand(blocks, pages * 2048, 2048);
    let spare = |bytes| {
        let mut geometry = nand(64, 64);
        geometry.spare_size = bytes;
        geometry
    };
    for (at, past, rule) in [
        (nor(8), nor(4), "a NOR erase block has 8 to 256 KiB"),
        (nor(256), nor(512), "a NOR erase block has 8 to 256 KiB"),
        (spare(20), spare(19), "a NAND page has 20 to 1024 spare bytes"),
        (spare(1024), spare(1025), "a NAND page has 20 to 1024 spare bytes"),
        (nand(64, 8), nand(64, 4), "a NAND erase block has 8 to 1024 pages"),
        (nand(64, 1024), nand(64, 2048), "a NAND erase block has 8 to 1024 pages"),
        (nand(24, 64), nand(23, 64), "a chip has at least 24 erase blocks"),
        (nand(65_536, 64), nand(65_537, 64), "a chip has at most 4,194,304 sectors or pages"),
    ] {
        let refusal = osd_flash::MountError::Geometry(rule);
        assert_eq!((at.check(), past.check()), (Ok(()), Err(refusal)));
    }
}

#[test]
fn an_image_is_made_only_within_its_limits_and_moves_eight_mebibytes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("osd.img");
    let format = |kind, size, memory| {
        let mut options = Options::default();
        (options.image.media.kind, options.image.memory) = (Some(kind), memory);
        Osd::format_image(&path, Some(size), options)
    };
    for (kind, size, memory, reason) in [
        (MediaKind::Block, 8 << 20, (128 << 10) - 1, "at least 128 KiB of memory"),
        (MediaKind::Block, 8 << 20, 1 << 62, "cannot allocate"),
        (MediaKind::Nor, 1 << 20, 1 << 20, "from 2 to 256 MiB"),
        (MediaKind::Nor, 512 << 20, 1 << 20, "from 2 to 256 MiB"),
    ] {
        let message = format(kind, size, memory).unwrap_err().to_string();
        assert!(message.contains(reason) && !path.exists(), "{message}");
    }

    let mut osd = format(MediaKind::Block, 8 << 20, 128 << 10).unwrap();
    osd.create_partition(FILE.partition).and_then(|_| osd.create(FILE)).unwrap();
    let too_large = Some(Cause::TransferTooLarge);
    read_at_once(&mut osd, 8 << 20).unwrap();
    assert_states(read_at_once(&mut osd, (8 << 20) + 1), too_large, 8 << 20, "data");
    let file = vec![0; (1 << 20) + 1];
    assert_eq!(refusal(osd.load_function(FUNCTIONS, &file[1..])), Cause::BadFunction);
    assert_states(osd.load_function(FUNCTIONS, &file), too_large, 1 << 20, "a signed function");
}

#[test]
fn an_object_reserves_at_most_sixteen_gibibytes_at_a_time() {
    const SIZE: u64 = 64 << 30;
    struct Sparse(File);
    impl Medium for Sparse {
        fn size(&self) -> u64 {
            SIZE
        }
        fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
            self.0.read_exact_at(buffer, offset).map_err(|error| panic!("{error}"))
        }
        fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
            self.0.write_all_at(bytes, offset).map_err(|error| panic!("{error}"))
        }
        fn flush(&mut self) -> Result<(), MediumError> {
            Ok(())
        }
    }
    let file = tempfile::tempfile().unwrap();
    file.set_len(SIZE).unwrap();
    Rig::format(Sparse(file.try_clone().unwrap()), Layout::new(4096, 64 << 10));
    let mut osd = Rig::mount(Sparse(file), 1 << 20).unwrap().osd();
    osd.create_partition(FILE.partition).unwrap();
    let [first, second] = [FILE, object(1)].map(|id| {
        osd.create(id).and_then(|_| osd.inform_size(id, u64::MAX)).unwrap();
        osd.append(id, &[1; 4096]).unwrap();
        osd.extents(id).find_map(|extent| extent.unwrap().address).unwrap()
    });
    assert_eq!(second.abs_diff(first) >> 30, 16);
}

#[test]
fn a_queue_is_as_deep_as_its_slots_and_their_memory_allow() {
    let (_rig, mut osd) = device();
    for (depth, size, granted) in [(1024, 512, 1024), (1025, 512, 1024), (1024, 1 << 20, 63)] {
        assert_eq!(osd.queue(depth, size).unwrap().depth(), granted);
    }
}

#[test]
fn a_command_gets_half_a_minute_or_half_an_hour() {
    struct Timed(Rig, mpsc::Sender<u64>);
    impl Transport for Timed {
        fn execute(&mut self, request: osd_initiator::Request<'_>) -> Result<Response> {
            self.1.send(request.timeout.as_secs()).unwrap();
            self.0.execute(request)
        }
    }
    let (sender, seconds) = mpsc::channel();
    let mut osd = Osd::new(Timed(device().0, sender), Options::default()).unwrap();
    osd.length(FILE).unwrap();
    assert_eq!(seconds.try_iter().last(), Some(30));
    query(&mut osd, 1).unwrap();
    assert_eq!(seconds.try_iter().last(), Some(30 * 60));
}
