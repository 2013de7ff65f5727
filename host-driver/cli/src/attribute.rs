//! The names of attributes, and their values as people read and type them.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use osd_initiator::protocol::ObjectKind;
use osd_initiator::protocol::attribute::{
    self, ALL, collection, current, function, page, partition, root, user,
};
use osd_initiator::protocol::text::{parse_number, parse_size};
use osd_initiator::{AttributeId, Attributes, ObjectId, Osd};
use osd_program::printable;
use serde_json::{Value, json};

use crate::session::Session;
use crate::{files, output, usage};

/// What a value means. A number comes with its width in bytes.
#[derive(Clone, Copy, PartialEq)]
enum Format {
    /// Whatever a client stored.
    Free,
    /// Text that the device pads with blanks or zeros.
    Padded,
    /// Eight bytes of vendor, and a title.
    PageName,
    Binary,
    Id,
    Size,
    Time,
    Number(usize),
    /// All ones is no limit.
    SizeLimit,
    CountLimit(usize),
}

use Format::*;

impl Format {
    fn is_number(self) -> bool {
        !matches!(self, Free | Padded | PageName | Binary)
    }
}

macro_rules! known {
    ($($module:ident { $($format:expr => $($name:ident)+;)* })*) => {
        /// A name on the command line is that of the constant, in lower case and with hyphens.
        const KNOWN: &[(&str, AttributeId, Format)] =
            &[$($($((stringify!($name), $module::$name, $format),)+)*)*];
    };
}

known! {
    root {
        Binary => SYSTEM_ID MASTER_KEY_ID ROOT_KEY_ID;
        Padded => VENDOR PRODUCT MODEL REVISION SERIAL_NUMBER;
        Free => NAME;
        Size => MAX_CONTINUATION TOTAL_CAPACITY USED_CAPACITY DATA_ATOMICITY DATA_ALIGNMENT
            ATTRIBUTE_ATOMICITY BLOCK_SIZE MEDIUM_SIZE BOUNDARY_1 BOUNDARY_2 GRANULARITY_1
            GRANULARITY_2 GRANULARITY_3 FIXED_GRANULARITY;
        Number(8) => PARTITION_COUNT OBJECT_COUNT FORMAT_VERSION OLDEST_NONCE NEWEST_NONCE
            SUPPORTED_METHODS;
        Number(1) => DEFAULT_ISOLATION TIMESTAMP_BYPASS PREALLOCATION METHOD PARTITION_METHOD;
        Time => CLOCK ADJUSTABLE_CLOCK ATTRIBUTES_ACCESSED ATTRIBUTES_MODIFIED;
        SizeLimit => DEFAULT_MAX_LENGTH DEFAULT_CAPACITY_QUOTA;
        CountLimit(8) => DEFAULT_OBJECT_QUOTA PARTITION_QUOTA;
        CountLimit(4) => DEFAULT_MEMBERSHIP_QUOTA;
    }
    partition {
        Id => PARTITION_ID;
        Free => USERNAME;
        Size => USED_CAPACITY;
        Number(8) => OBJECT_COUNT;
        Number(1) => TIMESTAMP_BYPASS METHOD;
        Number(4) => TAG;
        Binary => KEY_ID WORKING_KEY_ID;
        Time => CREATED ATTRIBUTES_ACCESSED ATTRIBUTES_MODIFIED DATA_ACCESSED DATA_MODIFIED;
        SizeLimit => DEFAULT_MAX_LENGTH CAPACITY_QUOTA;
        CountLimit(8) => OBJECT_QUOTA;
        CountLimit(4) => MEMBERSHIP_QUOTA;
    }
    collection {
        Id => PARTITION_ID COLLECTION_ID;
        Free => USERNAME;
        Size => USED_CAPACITY;
        Number(8) => MEMBER_COUNT;
        Number(1) => TYPE;
        Number(4) => TAG;
        Time => CREATED ATTRIBUTES_ACCESSED ATTRIBUTES_MODIFIED DATA_ACCESSED DATA_MODIFIED;
    }
    user {
        Id => PARTITION_ID OBJECT_ID;
        Free => USERNAME;
        Size => INFORMED_SIZE USED_CAPACITY LOGICAL_LENGTH DATA_SPACE;
        Number(8) => CLOSE;
        Time => CREATED ATTRIBUTES_ACCESSED ATTRIBUTES_MODIFIED DATA_ACCESSED DATA_MODIFIED;
        SizeLimit => MAX_LENGTH;
        Number(1) => FILTER_COUNT;
        Number(4) => TAG;
    }
    function {
        Free => VERSION DESCRIPTION;
        Number(1) => KIND;
        Binary => SIGNER;
    }
}

/// The type of an object, which only the device knows for a `P/O`.
pub fn kind_of(osd: &mut Osd, id: ObjectId) -> Result<ObjectKind> {
    let code = osd.get_attribute(id, current::OBJECT_TYPE)?;
    let kind = code.and_then(|code| ObjectKind::from_code(*code.first()?));
    kind.context("the device does not say what type the object is")
}

pub fn kind_name(kind: ObjectKind) -> &'static str {
    match kind {
        ObjectKind::Root => "device",
        ObjectKind::Partition => "partition",
        ObjectKind::Collection => "collection",
        ObjectKind::User => "user object",
    }
}

/// The name of a known attribute on the command line.
pub fn name(id: AttributeId) -> Option<String> {
    let (constant, ..) = KNOWN.iter().find(|known| known.1 == id)?;
    Some(constant.to_lowercase().replace('_', "-"))
}

/// That name, or else `PAGE:NUMBER`.
pub fn label(id: AttributeId) -> String {
    name(id).unwrap_or_else(|| id.to_string())
}

/// What an attribute holds, in words.
pub fn title(id: AttributeId) -> Option<&'static str> {
    id.title().or(match (standard_page(id), id.number) {
        (Some(page::DIRECTORY), _) | (Some(_), 0) => Some("page name"),
        _ if id.page == page::COLLECTIONS => Some("collection"),
        (Some(page::BINDINGS), _) => Some("bound function"),
        (Some(page::CODECS), _) => Some("codec of the stored data"),
        (Some(page::VENDORS), _) => Some("trusted vendor"),
        (Some(page::POLICY), 0x8000..0x8010) => Some("ID of a working key"),
        _ => None,
    })
}

/// The offset of a page that the device defines, within its type's pages.
fn standard_page(id: AttributeId) -> Option<u32> {
    let offset = id.page - ObjectKind::of_page(id.page)?.first_page();
    Some(offset).filter(|offset| !page::APPLICATION.contains(offset))
}

fn format(id: AttributeId) -> Format {
    match (KNOWN.iter().find(|known| known.1 == id), title(id)) {
        (Some(known), _) => known.2,
        (None, Some(_)) if id.page == page::COLLECTIONS && id.number != 0 => Id,
        (None, Some("page name")) => PageName,
        (None, Some(_)) if standard_page(id).is_some() => Binary,
        _ => Free,
    }
}

/// Reads `PAGE:NUMBER`, or the name of an attribute of this `kind` of object.
pub fn parse_name(text: impl AsRef<OsStr>, kind: ObjectKind) -> Result<AttributeId> {
    let text = text.as_ref().to_string_lossy();
    if let Some((page, number)) = text.split_once(':') {
        let part = |part| parse_u32(part).map_err(|error| usage(format!("\"{text}\": {error}")));
        return Ok(AttributeId::new(part(page)?, part(number)?));
    }
    let constant = text.to_uppercase().replace('-', "_");
    let ours = KNOWN.iter().filter(|known| ObjectKind::of_page(known.1.page) == Some(kind));
    ours.clone().find(|known| known.0 == constant).map(|known| known.1).ok_or_else(|| {
        let names = ours.map(|known| label(known.1)).collect::<Vec<_>>().join(", ");
        let kind = kind_name(kind);
        usage(format!("a {kind} has no attribute \"{text}\"; give PAGE:NUMBER or one of {names}"))
    })
}

pub fn parse_u32(text: &str) -> Result<u32> {
    parse_number(text)?.try_into().ok().context("too large for 32 bits")
}

/// Reads arguments that alternate between a name and a value.
pub fn parse_pairs(
    words: &[OsString],
    kind: ObjectKind,
    session: &mut Session,
) -> Result<Vec<(AttributeId, Vec<u8>)>> {
    let (pairs, []) = words.as_chunks() else {
        return Err(usage("expected a value after each attribute"));
    };
    session.check_count(pairs.len(), "attributes")?;
    let pair = |[name, value]: &[OsString; 2]| {
        let id = parse_name(name, kind)?;
        Ok((id, parse_value(id, value)?))
    };
    pairs.iter().map(pair).collect()
}

pub fn borrowed(values: &[(AttributeId, Vec<u8>)]) -> Vec<(AttributeId, &[u8])> {
    values.iter().map(|(id, value)| (*id, value.as_slice())).collect()
}

/// Reads `text:`, `hex:` or `u64:` and what follows it.
pub fn parse_literal(text: &[u8]) -> Option<Result<Vec<u8>>> {
    if let Some(digits) = text.strip_prefix(b"hex:") {
        return Some(hex::decode(digits).context("expected pairs of hex digits"));
    }
    if let Some(digits) = text.strip_prefix(b"u64:") {
        return Some(encode(Number(8), &String::from_utf8_lossy(digits)));
    }
    text.strip_prefix(b"text:").map(|text| Ok(text.to_vec()))
}

/// Reads a literal, `file:PATH`, or a value in the attribute's own format.
pub fn parse_value(id: AttributeId, text: &OsStr) -> Result<Vec<u8>> {
    if let Some(path) = text.as_bytes().strip_prefix(b"file:") {
        // A file of eight digits would pass for the bytes of a number.
        if format(id).is_number() {
            return Err(usage(format!("{} is a number, which file: cannot give", label(id))));
        }
        return read_value(Path::new(OsStr::from_bytes(path)));
    }
    if attribute::is_secret(id.page) {
        return Err(usage("a function's parameters may be secret; give them as file:PATH"));
    }
    let value = parse_literal(text.as_bytes()).unwrap_or_else(|| match format(id) {
        format if format.is_number() => encode(format, &text.to_string_lossy()),
        _ => Ok(text.as_bytes().to_vec()),
    });
    value.map_err(|error| usage(format!("{} \"{}\": {error}", label(id), text.display())))
}

fn read_value(path: &Path) -> Result<Vec<u8>> {
    let (most, name, mut value) = (attribute::MAX_VALUE, files::input_name(path), Vec::new());
    let read = files::open_input(path)?.take(most as u64 + 1).read_to_end(&mut value);
    read.with_context(|| format!("cannot read {name}"))?;
    ensure!(value.len() <= most, "{name} is longer than a value's {most} bytes");
    Ok(value)
}

fn encode(format: Format, text: &str) -> Result<Vec<u8>> {
    let width = match format {
        Number(width) | CountLimit(width) => width,
        Time => 6,
        _ => 8,
    };
    let number = match format {
        SizeLimit | CountLimit(_) if text.eq_ignore_ascii_case("none") => {
            return Ok(vec![0xff; width]);
        }
        Time if text.contains('-') => {
            let time = humantime::parse_rfc3339_weak(text)
                .context("expected a time in UTC, such as 2026-01-31T12:00:00Z")?;
            time.duration_since(std::time::UNIX_EPOCH)?.as_millis().try_into()?
        }
        Size | SizeLimit => parse_size(text)?,
        _ => parse_number(text)?,
    };
    let bytes = number.to_be_bytes();
    let (excess, value) = bytes.split_at(8 - width);
    if excess.iter().any(|byte| *byte != 0) {
        bail!("too large for {} bits", 8 * width);
    }
    Ok(value.to_vec())
}

/// A value for programs: a number, text, or null for no limit and for what is not text.
pub fn decoded(id: AttributeId, value: &[u8]) -> Value {
    match (format(id), attribute::number(value)) {
        (SizeLimit | CountLimit(_), _) if is_no_limit(value) => Value::Null,
        (Binary, _) => json!(hex::encode(value)),
        (Padded, _) => json!(str::from_utf8(&unpadded(value)).ok()),
        (PageName, _) => json!(str::from_utf8(&page_name(value)).ok()),
        (Free, _) => json!(str::from_utf8(value).ok()),
        (_, number) => json!(number),
    }
}

/// A value for people.
pub fn shown(id: AttributeId, value: &[u8]) -> String {
    let is_text = |text: &str| !text.contains(|c: char| c.is_control() && !c.is_whitespace());
    match (format(id), attribute::number(value)) {
        (SizeLimit | CountLimit(_), _) if is_no_limit(value) => "none".into(),
        (Padded, _) => printable(&unpadded(value)),
        (PageName, _) => printable(&page_name(value)),
        (Free, _) if id.title().is_some() || str::from_utf8(value).is_ok_and(is_text) => {
            printable(value)
        }
        (Id, Some(number)) => format!("{number:#x}"),
        (Size | SizeLimit, Some(number)) => output::size(number),
        (Time, Some(number)) => output::time(number),
        (Number(_) | CountLimit(_), Some(number)) => number.to_string(),
        _ => format!("hex:{}", hex::encode(value)),
    }
}

/// Everything about an attribute, as JSON.
pub fn described(id: AttributeId, value: &[u8]) -> Value {
    json!({
        "page": id.page, "number": id.number, "name": name(id), "title": title(id),
        "value": decoded(id, value), "hex": hex::encode(value),
    })
}

/// The known attributes among `attributes`, by name: as a JSON object and as labelled lines.
pub fn summary(attributes: &Attributes) -> (Value, Vec<(String, String)>) {
    let (mut fields, mut rows) = (json!({}), Vec::new());
    for (id, value) in attributes.iter() {
        if let (Some(name), Some(title)) = (name(id), id.title()) {
            let (key, decoded) = (name.replace('-', "_"), decoded(id, value));
            match decoded.is_null() && !format(id).is_number() {
                true => output::put_text(&mut fields, &key, value),
                false => fields[key] = decoded,
            }
            rows.push((title.to_owned(), shown(id, value)));
        }
    }
    (fields, rows)
}

/// Every attribute of one of a type's pages.
pub fn whole_page(kind: ObjectKind, offset: u32) -> AttributeId {
    AttributeId::new(kind.first_page() + offset, ALL)
}

fn is_no_limit(value: &[u8]) -> bool {
    value.iter().all(|byte| *byte == 0xff)
}

fn page_name(value: &[u8]) -> Vec<u8> {
    let (vendor, title) = value.split_at(value.len().min(8));
    [unpadded(vendor), unpadded(title)].join(&b' ')
}

fn unpadded(value: &[u8]) -> Vec<u8> {
    let blanked: Vec<_> = value.iter().map(|byte| if *byte == 0 { b' ' } else { *byte }).collect();
    blanked.trim_ascii().to_vec()
}
