//! The 236-byte command descriptor block of OSD-2 revision 5.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::attribute::AttributeId;
use crate::security::{Capability, Nonce};
use crate::{Cause, ObjectId, Sense};

/// The size of a CDB.
pub const LENGTH: usize = 236;

const VARIABLE_LENGTH_OPERATION: u8 = 0x7f;
const ADDITIONAL_LENGTH: u8 = LENGTH as u8 - 8;
const FORMAT_MASK: u8 = 0x30;
const FORMAT_INLINE: u8 = 0x10;
const FORMAT_PAGE: u8 = 0x20;
const FORMAT_LISTS: u8 = 0x30;
const ATTRIBUTES_AT: u16 = 52;
const UNUSED_OFFSET: u32 = u32::MAX;

/// The longest value that fits in the CDB itself.
pub const MAX_INLINE_VALUE: usize = 18;

/// In [`Cdb::options`]: the command is durable when it completes.
pub const FUA: u8 = 0x08;
/// In [`Cdb::options`]: the bits that say how the data is distributed over the object.
pub const DISTRIBUTION: u8 = 0x03;
/// In [`Cdb::options`]: the isolation bit that is left beside the distribution, and is refused.
pub const ISOLATION: u8 = 0x04;
/// In [`Cdb::flags`]: QUERY may return before it is done.
pub const IMMEDIATE: u8 = 0x80;
/// In [`Cdb::flags`]: LIST returns attributes with each object.
pub const LIST_ATTRIBUTES: u8 = 0x40;
/// In [`Cdb::flags`]: the bits whose meaning depends on the command.
pub const COMMAND_FLAGS: u8 = 0x0f;
/// In [`Cdb::flags`]: remove a partition or collection although it is not empty.
pub const FORCE: u8 = 0x01;
/// For [`Cdb::timestamps`]: leave the timestamps as they are. Zero updates them.
pub const KEEP_TIMESTAMPS: u8 = 0x7f;

macro_rules! actions {
    ($($(#[$doc:meta])* $name:ident = $code:literal,)*) => {
        /// The service actions that the device carries out.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u16)]
        #[non_exhaustive]
        pub enum Action { $($(#[$doc])* $name = $code,)* }

        impl Action {
            /// Every action.
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// The action with this code.
            #[inline]
            pub fn from_code(code: u16) -> Option<Self> {
                match code {
                    $($code => Some(Self::$name),)*
                    _ => None,
                }
            }
        }
    };
}

actions! {
    /// Empties the device. `length` is the new capacity, 0 for all of the medium.
    FormatOsd = 0x8881,
    /// Creates user objects. The top 16 bits of `length` are their number.
    Create = 0x8882,
    /// Lists the partitions, or the user objects of one, from the ID in `start`.
    List = 0x8883,
    /// Cuts a range out; later bytes move down.
    Punch = 0x8884,
    /// Reads bytes.
    Read = 0x8885,
    /// Writes bytes.
    Write = 0x8886,
    /// Writes bytes at the logical length.
    Append = 0x8887,
    /// Makes all earlier commands durable.
    Flush = 0x8888,
    /// Turns a range into zeros.
    Clear = 0x8889,
    /// Removes a user object.
    Remove = 0x888a,
    /// Creates a partition.
    CreatePartition = 0x888b,
    /// Removes a partition.
    RemovePartition = 0x888c,
    /// Gets attributes, then sets some.
    GetAttributes = 0x888e,
    /// Sets attributes, then gets some.
    SetAttributes = 0x888f,
    /// Creates a user object with data.
    CreateAndWrite = 0x8892,
    /// Creates a user object as a copy of the sources in the continuation.
    CopyUserObjects = 0x8893,
    /// Creates a tracking collection with the members of the collection in `start`, if not 0.
    CreateTrackingCollection = 0x8894,
    /// Creates a linked collection.
    CreateCollection = 0x8895,
    /// Removes a collection, but none of its members.
    RemoveCollection = 0x8896,
    /// Lists a partition's collections, or the members of one, from the ID in `start`.
    ListCollection = 0x8897,
    /// Replaces a key; see [`KeyRequest`](crate::security::KeyRequest).
    SetKey = 0x8898,
    /// A step towards a new master key.
    SetMasterKey = 0x8899,
    /// As `Flush`.
    FlushCollection = 0x889a,
    /// As `Flush`.
    FlushPartition = 0x889b,
    /// As `Flush`.
    FlushOsd = 0x889c,
    /// Finds the members of a collection whose attributes match. `start` is 0, or a tracking
    /// collection that receives them.
    Query = 0x88a0,
    /// Removes the members of a collection from the device.
    RemoveMemberObjects = 0x88a1,
    /// Gets attributes of every member of a collection.
    GetMemberAttributes = 0x88a2,
    /// Sets attributes of every member of a collection.
    SetMemberAttributes = 0x88a3,
    /// Lists an object's data and holes from `start`. The top 16 bits of `extension` are the type.
    ReadMap = 0x88b1,
    /// Runs a batch of [record](crate::record) operations.
    Records = 0x8f80,
    /// Lists what holds records.
    Probe = 0x8f81,
    /// Inserts `length` bytes at `start`; later bytes move up.
    Insert = 0x8f82,
    /// A step of replacing an object's data, whole or not at all.
    Upload = 0x8f83,
    /// A step of a check of the whole store.
    Check = 0x8f84,
    /// Lists where data lies on the medium.
    Extents = 0x8f85,
    /// Gets or raises a policy access tag, or gets the ID of a key.
    Policy = 0x8f86,
    /// Moves a user object's data into neighbouring blocks.
    Gather = 0x8f87,
}

/// A command, field by field as it is on the wire.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Cdb {
    operation: u8,
    control: u8,
    reserved: [u8; 5],
    additional_length: u8,
    action: U16,
    /// Byte 10: [`FUA`] and [`DISTRIBUTION`].
    pub options: u8,
    /// Byte 11: [`IMMEDIATE`], [`LIST_ATTRIBUTES`], the attribute format and [`COMMAND_FLAGS`].
    pub flags: u8,
    /// Byte 12: zero or [`KEEP_TIMESTAMPS`].
    pub timestamps: u8,
    /// Bytes 13 to 15, whose meaning depends on the command.
    pub specific: [u8; 3],
    partition: U64,
    object: U64,
    length: U64,
    start: U64,
    extension: U32,
    attributes: [U32; 7],
    /// What the sender may do.
    pub capability: Capability,
    pub(crate) integrity: [u8; 32],
    /// What makes a signed command unique.
    #[doc(hidden)]
    pub nonce: Nonce,
    integrity_offsets: [U32; 2],
}

/// A stretch of the data-in or data-out buffer. It is absent if its length is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// Where it starts: a multiple of 8.
    pub offset: u64,
    /// How long it is, or may be.
    pub length: u32,
}

/// The attributes that a command gets and sets, in one of T10's three formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttributeParameters<'a> {
    /// Sets one attribute to a value in the CDB.
    Inline(AttributeId, &'a [u8]),
    /// Gets a page in its fixed layout, and sets one attribute. Page 0 means neither.
    Page {
        /// The page to get.
        page: u32,
        /// Where the page goes in data-in.
        retrieved: Span,
        /// The attribute to set.
        set: AttributeId,
        /// Its value in data-out.
        value: Span,
    },
    /// Gets and sets lists of attributes.
    Lists {
        /// The attributes to get, in data-out.
        get: Span,
        /// Where their values go in data-in.
        retrieved: Span,
        /// The values to set, in data-out.
        set: Span,
    },
}

impl AttributeParameters<'_> {
    /// Gets and sets nothing.
    pub const NONE: Self = {
        let none = Span { offset: 0, length: 0 };
        Self::Lists { get: none, retrieved: none, set: none }
    };
}

impl Cdb {
    /// A command on `id` that gets and sets no attributes.
    #[inline]
    pub fn new(action: Action, id: ObjectId) -> Self {
        let mut cdb = Self::new_zeroed();
        cdb.operation = VARIABLE_LENGTH_OPERATION;
        cdb.additional_length = ADDITIONAL_LENGTH;
        cdb.action.set(action as u16);
        cdb.partition.set(id.partition);
        cdb.object.set(id.object);
        cdb.integrity_offsets = [UNUSED_OFFSET.into(); 2];
        cdb.set_attributes(AttributeParameters::NONE);
        cdb
    }

    /// The bytes on the wire.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.as_bytes()
    }

    /// What the command does, if it is an OSD-2 command that the device knows.
    #[inline]
    pub fn action(&self) -> Result<Action, Sense> {
        if self.operation != VARIABLE_LENGTH_OPERATION {
            return Err(Cause::UnknownOperation.into());
        }
        if self.additional_length != ADDITIONAL_LENGTH {
            return Err(Sense::new(Cause::InvalidField).at(7));
        }
        Action::from_code(self.action.get()).ok_or(Cause::UnsupportedCommand.into())
    }

    /// The object that the command addresses. The key commands have other uses for part of the ID.
    #[inline]
    #[doc(hidden)]
    pub fn addressed(&self) -> ObjectId {
        match self.action() {
            Ok(Action::SetKey) => ObjectId::partition(self.partition.get()),
            Ok(Action::SetMasterKey) => ObjectId::ROOT,
            _ => self.id(),
        }
    }

    /// Bytes 16 to 31.
    #[inline]
    pub fn id(&self) -> ObjectId {
        ObjectId::new(self.partition.get(), self.object.get())
    }

    /// The length of the data, or the allocation length.
    #[inline]
    pub fn length(&self) -> u64 {
        self.length.get()
    }

    /// Sets [`Self::length`].
    #[inline]
    pub fn set_length(&mut self, length: u64) {
        self.length.set(length);
    }

    /// The starting byte address, or the initial ID.
    #[inline]
    pub fn start(&self) -> u64 {
        self.start.get()
    }

    /// Sets [`Self::start`].
    #[inline]
    pub fn set_start(&mut self, start: u64) {
        self.start.set(start);
    }

    /// The length of the continuation, or of a vendor command's parameters, which open data-out.
    /// For the two LIST commands, the list identifier.
    #[inline]
    pub fn extension(&self) -> u32 {
        self.extension.get()
    }

    /// Sets [`Self::extension`].
    #[inline]
    pub fn set_extension(&mut self, extension: u32) {
        self.extension.set(extension);
    }

    /// The length of the continuation or the vendor parameters.
    #[inline]
    #[doc(hidden)]
    pub fn parameters_length(&self) -> usize {
        use Action::*;
        match self.action() {
            // These keep other things in that field.
            Ok(List | ListCollection | ReadMap | SetKey) => 0,
            _ => self.extension.get() as usize,
        }
    }

    /// Where the integrity blocks lie in data-in and in data-out.
    #[doc(hidden)]
    pub fn integrity_offsets(&self) -> [Option<usize>; 2] {
        self.integrity_offsets.map(|offset| usize::try_from(decode_offset(offset.get())?).ok())
    }

    /// Sets [`Self::integrity_offsets`], which are multiples of 8.
    #[doc(hidden)]
    pub fn set_integrity_offsets(&mut self, offsets: [Option<usize>; 2]) {
        let encode = |offset: Option<usize>| encode_offset(offset? as u64);
        self.integrity_offsets = offsets.map(|at| encode(at).unwrap_or(UNUSED_OFFSET).into());
    }

    /// Erases the request's check value, which under CAPKEY is as good as a key.
    pub fn hide_signature(&mut self) {
        self.integrity = [0; 32];
    }

    /// What the command does with attributes.
    #[inline]
    pub fn attributes(&self) -> Result<AttributeParameters<'_>, Sense> {
        let word = |index: usize| self.attributes[index].get();
        let invalid = |index| Sense::new(Cause::InvalidField).at(ATTRIBUTES_AT + 4 * index as u16);
        // Initiators differ in what they send as the offset of an absent list.
        let span = |length: usize, offset: usize| match word(length) {
            0 => Ok(Span::default()),
            length => decode_offset(word(offset))
                .map(|offset| Span { offset, length })
                .ok_or_else(|| invalid(offset)),
        };
        let span_if = |wanted, length, offset| {
            if wanted { span(length, offset) } else { Ok(Span::default()) }
        };
        match self.flags & FORMAT_MASK {
            FORMAT_INLINE => {
                let value = self.attributes.as_bytes()[10..].get(..(word(2) >> 16) as usize);
                let id = AttributeId::new(word(0), word(1));
                Ok(AttributeParameters::Inline(id, value.ok_or_else(|| invalid(2))?))
            }
            FORMAT_PAGE => Ok(AttributeParameters::Page {
                page: word(0),
                retrieved: span_if(word(0) != 0, 1, 2)?,
                set: AttributeId::new(word(3), word(4)),
                value: span_if(word(3) != 0, 5, 6)?,
            }),
            FORMAT_LISTS => Ok(AttributeParameters::Lists {
                get: span(0, 1)?,
                retrieved: span_if(word(0) != 0, 2, 3)?,
                set: span(4, 5)?,
            }),
            _ => Err(Sense::new(Cause::InvalidField).at(11)),
        }
    }

    /// Sets what the command does with attributes. An inline value past [`MAX_INLINE_VALUE`], or
    /// an offset that T10 cannot encode, makes a command that the device refuses.
    #[inline]
    pub fn set_attributes(&mut self, parameters: AttributeParameters<'_>) {
        let offset = |span: Span| match span.length {
            0 => UNUSED_OFFSET,
            _ => encode_offset(span.offset).unwrap_or(UNUSED_OFFSET),
        };
        let (format, words) = match parameters {
            AttributeParameters::Inline(id, value) => {
                let length = value.len().min(u16::MAX.into()) as u32;
                (FORMAT_INLINE, [id.page, id.number, length << 16, 0, 0, 0, 0])
            }
            AttributeParameters::Page { page, retrieved: got, set, value } => (
                FORMAT_PAGE,
                [page, got.length, offset(got), set.page, set.number, value.length, offset(value)],
            ),
            AttributeParameters::Lists { get, retrieved: got, set } => (
                FORMAT_LISTS,
                [get.length, offset(get), got.length, offset(got), set.length, offset(set), 0],
            ),
        };
        self.flags = self.flags & !FORMAT_MASK | format;
        self.attributes = words.map(U32::new);
        if let AttributeParameters::Inline(_, value) = parameters {
            let length = value.len().min(MAX_INLINE_VALUE);
            self.attributes.as_mut_bytes()[10..][..length].copy_from_slice(&value[..length]);
        }
    }
}

/// An offset is a 28-bit mantissa times 2^(8 + a signed 4-bit exponent of at least -5).
fn decode_offset(encoded: u32) -> Option<u64> {
    let exponent = encoded as i32 >> 28;
    (encoded != UNUSED_OFFSET && exponent >= -5)
        .then(|| u64::from(encoded & 0x0fff_ffff) << (exponent + 8))
}

fn encode_offset(offset: u64) -> Option<u32> {
    (-5..=7i32)
        .map(|exponent| (exponent as u32) << 28 | (offset >> (exponent + 8)) as u32 & 0x0fff_ffff)
        .find(|encoded| decode_offset(*encoded) == Some(offset))
}
