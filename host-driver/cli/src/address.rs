//! Objects and records as they are named on the command line.

use osd_initiator::ObjectId;
use osd_initiator::protocol::text::parse_number;
use serde_json::{Value, json};

/// Reads from `least` to `most` numbers that are separated by slashes.
pub fn numbers(text: &str, least: usize, most: usize, form: &str) -> Result<Vec<u64>, String> {
    let parts: Vec<_> = text.strip_suffix('/').unwrap_or(text).split('/').collect();
    if !(least..=most).contains(&parts.len()) {
        return Err(format!("expected {form}"));
    }
    let number = |part: &&str| parse_number(part).map_err(|error| format!("{part:?}: {error}"));
    parts.iter().map(number).collect()
}

/// `P/O`.
pub fn object(text: &str) -> Result<ObjectId, String> {
    let ids = numbers(text, 2, 2, "PARTITION/OBJECT, such as 0x10000/0x10001")?;
    Ok(ObjectId::new(ids[0], ids[1]))
}

/// `P`.
pub fn partition(text: &str) -> Result<u64, String> {
    Ok(numbers(text, 1, 1, "a partition, such as 0x10000")?[0])
}

/// `P/O` or `P`, where `P/0` is not the same as `P`.
pub fn member(text: &str) -> Result<(u64, Option<u64>), String> {
    // `P/` is what a script sends when its variable for O is empty.
    let least = if text.ends_with('/') { 2 } else { 1 };
    let ids = numbers(text, least, 2, "PARTITION/OBJECT or PARTITION")?;
    Ok((ids[0], ids.get(1).copied()))
}

/// `P/O`, `P`, or `/` for the root.
pub fn any(text: &str) -> Result<ObjectId, String> {
    if text == "/" {
        return Ok(ObjectId::ROOT);
    }
    let ids = numbers(text, 1, 2, "PARTITION/OBJECT, PARTITION, or / for the device")?;
    Ok(ObjectId::new(ids[0], ids.get(1).copied().unwrap_or(0)))
}

/// The text that [`any`] reads.
pub fn name(id: ObjectId) -> String {
    match id {
        ObjectId::ROOT => "/".into(),
        ObjectId { partition, object: 0 } => format!("{partition:#x}"),
        _ => id.to_string(),
    }
}

/// Adds `id` to the JSON object `fields`: as numbers, and as text for readers that round them.
pub fn labelled(id: ObjectId, mut fields: Value) -> Value {
    fields["id"] = json!(name(id));
    fields["partition"] = json!(id.partition);
    fields["object"] = json!(id.object);
    fields
}
