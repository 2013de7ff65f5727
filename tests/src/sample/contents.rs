//! What the sample holds.

use osd_initiator::{AttributeId, Form, ObjectId, Osd, PreallocationPolicy, Result};
use osd_protocol::FIRST_ID;
use osd_protocol::attribute::{ALL_USER_OBJECTS, page, partition, root, user};
use osd_protocol::record::{Records, Versioning};

use crate::functions::vendor_key;
use crate::simulation::object;

/// A greeting that lies in the tree.
pub const SMALL: ObjectId = object(0);
/// Blocks, with an insert, a cut, a hole and scattered writes.
pub const LARGE: ObjectId = object(1);
/// [`table`], through the codecs.
pub const ENCODED: ObjectId = object(2);
/// [`table`], read through the filter.
pub const FILTERED: ObjectId = object(3);
/// A linked collection of the first two.
pub const GROUP: ObjectId = object(0x1000);
/// A tracking collection of the same.
pub const TRACKING: ObjectId = object(0x1001);
/// An attribute of an application.
pub const COLOUR: AttributeId = AttributeId::new(page::APPLICATION.start, 7);
/// The container of the records.
pub const CONTAINER: u64 = u64::MAX;
/// A partition with enough objects to give the tree branches.
const CROWDED: u64 = FIRST_ID + 1;

/// A signed function and its parameters.
pub type Bound<'a> = (&'a [u8], &'a str);

/// Rows of a number and its square.
pub fn table(rows: u64) -> Vec<u8> {
    (0..rows).flat_map(|row| format!("{row},{}\n", row * row).into_bytes()).collect()
}

/// The records `first..=last` of a fork of [`CONTAINER`]'s object 0.
pub fn span(fork: u64, first: u64, last: u64) -> Records {
    Records { object: 0, fork, first, last }
}

/// Fills an empty device.
pub fn fill(osd: &mut Osd, codecs: &[Bound], filter: Bound) -> Result<()> {
    osd.set_attribute(ObjectId::ROOT, root::NAME, b"sample")?;
    let mut preallocation = osd.preallocation()?;
    (preallocation.policy, preallocation.fixed_granularity) =
        (PreallocationPolicy::Fixed, 16 << 10);
    osd.set_preallocation(&preallocation)?;

    osd.put(SMALL, &b"hello world"[..], None)?;
    let home = ObjectId::partition(SMALL.partition);
    osd.set_attribute(home, partition::OBJECT_QUOTA, &500u64.to_be_bytes())?;
    osd.set_attributes(SMALL, &[(user::USERNAME, "grüße".as_bytes()), (COLOUR, b"green")])?;
    osd.create_and_write(LARGE, 0, &table(1500))?;
    osd.set_attributes(LARGE, &[(COLOUR, &table(500)), (user::MAX_LENGTH, &[1; 8])])?;
    osd.insert(LARGE, 5000, b"inserted")?;
    osd.write(LARGE, 40_000, b"behind a hole")?;

    osd.create_collection(GROUP)?;
    [SMALL, LARGE].into_iter().try_for_each(|id| osd.join(id, GROUP.object))?;
    osd.create_tracking_collection(TRACKING, Some(GROUP.object))?;
    osd.create_partition(CROWDED)?;
    osd.create_many(CROWDED, 700)?;

    osd.write_records(CONTAINER, span(1, 0, 2), Versioning::All(5), b"aabbcc")?;
    osd.write_records(CONTAINER, span(1, 7, 9), Versioning::None(u64::MAX), b"")?;
    let last = span(u64::MAX, u64::MAX, u64::MAX);
    osd.write_records(CONTAINER, last, Versioning::Auto, &table(700))?;

    osd.trust_vendor(vendor_key())?;
    for (id, functions) in [(ENCODED, codecs), (FILTERED, &[filter])] {
        osd.create(id)?;
        for (number, (file, parameters)) in (1..).zip(functions) {
            let function = osd.load_function(ObjectId::partition(1), file)?;
            osd.bind(id, number, function, parameters.as_bytes())?;
        }
        osd.write(id, 0, &table(if id == ENCODED { 3500 } else { 10 }))?;
    }
    Ok(())
}

/// Makes every kind of change that a journal holds, and leaves removed nodes to be freed.
pub fn change(osd: &mut Osd) -> Result<()> {
    osd.insert(SMALL, 5, b", wide")?;
    osd.cut(LARGE, 100, 3000)?;
    osd.append(LARGE, &table(900))?;
    let gaps = Vec::from_iter((0..20).map(|index| 50_000 + 4 * index..50_002 + 4 * index));
    osd.write_ranges(LARGE, &gaps, &[b'#'; 40], Form::Strided)?;
    osd.write_records(CONTAINER, span(1, 1, 1), Versioning::Auto, b"B")?;
    osd.set_member_attributes(
        ObjectId::new(SMALL.partition, ALL_USER_OBJECTS),
        &[(AttributeId::new(COLOUR.page, 8), b"seen")],
    )?;
    osd.force_remove_partition(CROWDED)?;
    osd.flush()
}
