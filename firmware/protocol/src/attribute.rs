//! The names of attributes. Numbers in values are big-endian, and a time is six bytes of
//! milliseconds since 1970.

use core::fmt;

use crate::ObjectKind;

/// As a page or a number in a get list: every one that is defined.
pub const ALL: u32 = u32::MAX;
/// The longest value.
pub const MAX_VALUE: usize = 0xfffe;

/// An attribute's page and number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AttributeId {
    /// The page.
    pub page: u32,
    /// The number within the page.
    pub number: u32,
}

impl AttributeId {
    /// The attribute `number` of `page`.
    pub const fn new(page: u32, number: u32) -> Self {
        Self { page, number }
    }

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        (u64::from(self.page) << 32 | u64::from(self.number)).to_be_bytes()
    }

    pub(crate) fn from_bytes(bytes: [u8; 8]) -> Self {
        let both = u64::from_be_bytes(bytes);
        Self::new((both >> 32) as u32, both as u32)
    }
}

/// The offset of `page` from the first page of its type of object, if it has one.
#[doc(hidden)]
pub fn page_offset(page: u32) -> Option<u32> {
    Some(page - ObjectKind::of_page(page)?.first_page())
}

/// Whether a page holds the parameters of functions, which may be keys.
#[doc(hidden)]
pub fn is_secret(page: u32) -> bool {
    matches!(page_offset(page), Some(page::PARAMETERS | page::CODEC_PARAMETERS))
}

impl fmt::Display for AttributeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}:{:#x}", self.page, self.number)
    }
}

/// Reads a value of one to eight bytes as a number.
pub fn number(value: &[u8]) -> Option<u64> {
    (1..=8)
        .contains(&value.len())
        .then(|| value.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
}

/// Pages, as offsets from an object type's [first page](ObjectKind::first_page).
pub mod page {
    /// One attribute for each page that the object has.
    pub const DIRECTORY: u32 = 0;
    /// Identity and size.
    pub const INFORMATION: u32 = 1;
    /// Quotas.
    pub const QUOTAS: u32 = 2;
    /// Timestamps.
    pub const TIMESTAMPS: u32 = 3;
    /// Of a user object: each attribute from 1 up holds the ID of a collection that it is in.
    pub const COLLECTIONS: u32 = 4;
    /// Of a collection: the state of commands on its members.
    pub const TRACKING: u32 = 4;
    /// Security methods, the names of keys, and policy access tags. Setting needs POL/SEC.
    pub const POLICY: u32 = 5;
    /// Free for applications.
    pub const APPLICATION: core::ops::Range<u32> = 0x1_0000..0x2000_0000;
    /// Of the root and of a user object: this device's own attributes.
    pub const DEVICE: u32 = 0x2000_0000;
    /// Each attribute from 1 up holds the [ID](crate::ObjectId::to_bytes) of a function that is
    /// bound to the object. They run in the order of their numbers. Setting needs POL/SEC.
    pub const BINDINGS: u32 = 0x2000_0001;
    /// The parameters of the binding with the same number; setting that clears them. Getting and
    /// setting need POL/SEC, and a request for all pages leaves this one out.
    pub const PARAMETERS: u32 = 0x2000_0002;
    /// Of a user object: as `BINDINGS`, the codecs that its stored data went through.
    pub const CODECS: u32 = 0x2000_0003;
    /// Of a user object: the parameters of `CODECS`, which nobody can get or set.
    pub const CODEC_PARAMETERS: u32 = 0x2000_0004;
    /// Of a function: its manifest.
    pub const FUNCTION: u32 = 0x2000_0005;
    /// Of the root: each attribute from 1 to 64 can hold the Ed25519 key of a vendor whose
    /// functions the device accepts. Setting needs POL/SEC.
    pub const VENDORS: u32 = 0x2000_0006;
    /// Not an offset: the first of the pages that apply to every type.
    pub const ANY_TYPE: u32 = 0xf000_0000;
    /// Not an offset: what the running command did.
    pub const CURRENT_COMMAND: u32 = 0xffff_fffe;
}

macro_rules! attributes {
    ($($(#[$doc:meta])* $module:ident $first:expr => {
        $($name:ident $page:ident $number:literal $text:literal;)*
    })*) => {
        $($(#[$doc])* pub mod $module {
            use super::*;
            $(#[doc = $text]
            pub const $name: AttributeId = AttributeId::new($first + page::$page, $number);)*
        })*

        impl AttributeId {
            /// The standard and device attributes, page names aside.
            pub const KNOWN: &[Self] = &[$($($module::$name,)*)*];

            /// What a standard or device attribute holds, in words.
            pub fn title(self) -> Option<&'static str> {
                match self {
                    $($($module::$name => Some($text),)*)*
                    _ => None,
                }
            }
        }
    };
}

attributes! {
    /// Attributes of the root.
    root ObjectKind::Root.first_page() => {
        SYSTEM_ID INFORMATION 0x3 "system ID";
        VENDOR INFORMATION 0x4 "vendor";
        PRODUCT INFORMATION 0x5 "product";
        MODEL INFORMATION 0x6 "model";
        REVISION INFORMATION 0x7 "revision";
        SERIAL_NUMBER INFORMATION 0x8 "serial number";
        NAME INFORMATION 0x9 "OSD name";
        MAX_CONTINUATION INFORMATION 0xa "maximum continuation length";
        TOTAL_CAPACITY INFORMATION 0x80 "total capacity";
        USED_CAPACITY INFORMATION 0x81 "used capacity";
        PARTITION_COUNT INFORMATION 0xc0 "partition count";
        CLOCK INFORMATION 0x100 "clock";
        DEFAULT_ISOLATION INFORMATION 0x110 "default isolation";
        DATA_ATOMICITY INFORMATION 0x120 "data atomicity guarantee";
        DATA_ALIGNMENT INFORMATION 0x121 "data atomicity alignment";
        ATTRIBUTE_ATOMICITY INFORMATION 0x122 "attribute atomicity guarantee";
        DEFAULT_MAX_LENGTH QUOTAS 0x1 "default maximum object length";
        DEFAULT_CAPACITY_QUOTA QUOTAS 0x1_0001 "default partition capacity quota";
        DEFAULT_OBJECT_QUOTA QUOTAS 0x1_0002 "default partition object count quota";
        DEFAULT_MEMBERSHIP_QUOTA QUOTAS 0x1_0081 "default collections per object quota";
        PARTITION_QUOTA QUOTAS 0x2_0002 "partition count quota";
        ATTRIBUTES_ACCESSED TIMESTAMPS 0x2 "attributes accessed";
        ATTRIBUTES_MODIFIED TIMESTAMPS 0x3 "attributes modified";
        TIMESTAMP_BYPASS TIMESTAMPS 0xffff_fffe "timestamp bypass";
        METHOD POLICY 0x1 "security method";
        OLDEST_NONCE POLICY 0x2 "oldest valid nonce limit";
        NEWEST_NONCE POLICY 0x3 "newest valid nonce limit";
        PARTITION_METHOD POLICY 0x6 "security method of partitions";
        SUPPORTED_METHODS POLICY 0x7 "supported security methods";
        ADJUSTABLE_CLOCK POLICY 0x9 "adjustable clock";
        MASTER_KEY_ID POLICY 0x7ffd "master key ID";
        ROOT_KEY_ID POLICY 0x7ffe "root key ID";
        FORMAT_VERSION DEVICE 0x1 "format version";
        BLOCK_SIZE DEVICE 0x2 "block size";
        MEDIUM_SIZE DEVICE 0x3 "medium size";
        OBJECT_COUNT DEVICE 0x4 "user object count";
        PREALLOCATION DEVICE 0x10 "preallocation (0 MGPA, 1 fixed, 2 none)";
        BOUNDARY_1 DEVICE 0x11 "MGPA boundary s1";
        BOUNDARY_2 DEVICE 0x12 "MGPA boundary s2";
        GRANULARITY_1 DEVICE 0x13 "MGPA granularity g1";
        GRANULARITY_2 DEVICE 0x14 "MGPA granularity g2";
        GRANULARITY_3 DEVICE 0x15 "MGPA granularity g3";
        FIXED_GRANULARITY DEVICE 0x16 "fixed granularity";
    }
    /// Attributes of a partition.
    partition ObjectKind::Partition.first_page() => {
        PARTITION_ID INFORMATION 0x1 "partition ID";
        USERNAME INFORMATION 0x9 "username";
        USED_CAPACITY INFORMATION 0x81 "used capacity";
        OBJECT_COUNT INFORMATION 0xc1 "object and collection count";
        DEFAULT_MAX_LENGTH QUOTAS 0x1 "default maximum object length";
        CAPACITY_QUOTA QUOTAS 0x1_0001 "capacity quota";
        OBJECT_QUOTA QUOTAS 0x1_0002 "object count quota";
        MEMBERSHIP_QUOTA QUOTAS 0x1_0081 "collections per object quota";
        CREATED TIMESTAMPS 0x1 "created";
        ATTRIBUTES_ACCESSED TIMESTAMPS 0x2 "attributes accessed";
        ATTRIBUTES_MODIFIED TIMESTAMPS 0x3 "attributes modified";
        DATA_ACCESSED TIMESTAMPS 0x4 "data accessed";
        DATA_MODIFIED TIMESTAMPS 0x5 "data modified";
        TIMESTAMP_BYPASS TIMESTAMPS 0xffff_fffe "timestamp bypass";
        METHOD POLICY 0x1 "security method";
        KEY_ID POLICY 0x7fff "partition key ID";
        WORKING_KEY_ID POLICY 0x8000 "ID of working key 0";
        TAG POLICY 0x4000_0001 "policy access tag";
    }
    /// Attributes of a collection.
    collection ObjectKind::Collection.first_page() => {
        PARTITION_ID INFORMATION 0x1 "partition ID";
        COLLECTION_ID INFORMATION 0x2 "collection ID";
        USERNAME INFORMATION 0x9 "username";
        TYPE INFORMATION 0xa "collection type (0 linked, 1 tracking)";
        USED_CAPACITY INFORMATION 0x81 "used capacity";
        CREATED TIMESTAMPS 0x1 "created";
        ATTRIBUTES_ACCESSED TIMESTAMPS 0x2 "attributes accessed";
        ATTRIBUTES_MODIFIED TIMESTAMPS 0x3 "attributes modified";
        DATA_ACCESSED TIMESTAMPS 0x4 "data accessed";
        DATA_MODIFIED TIMESTAMPS 0x5 "data modified";
        MEMBER_COUNT TRACKING 0x10 "member count";
        TAG POLICY 0x4000_0001 "policy access tag";
    }
    /// Attributes of a user object.
    user ObjectKind::User.first_page() => {
        PARTITION_ID INFORMATION 0x1 "partition ID";
        OBJECT_ID INFORMATION 0x2 "object ID";
        INFORMED_SIZE INFORMATION 0x3 "informed size";
        CLOSE INFORMATION 0x4 "closed";
        USERNAME INFORMATION 0x9 "username";
        USED_CAPACITY INFORMATION 0x81 "used capacity";
        LOGICAL_LENGTH INFORMATION 0x82 "logical length";
        DATA_SPACE INFORMATION 0xd1 "actual data space";
        MAX_LENGTH QUOTAS 0x1 "maximum length";
        CREATED TIMESTAMPS 0x1 "created";
        ATTRIBUTES_ACCESSED TIMESTAMPS 0x2 "attributes accessed";
        ATTRIBUTES_MODIFIED TIMESTAMPS 0x3 "attributes modified";
        DATA_ACCESSED TIMESTAMPS 0x4 "data accessed";
        DATA_MODIFIED TIMESTAMPS 0x5 "data modified";
        TAG POLICY 0x4000_0001 "policy access tag";
        FILTER_COUNT DEVICE 0x1 "filters that a read runs";
    }
    /// Attributes of a function, which also has a user object's. Its username is its name.
    function ObjectKind::User.first_page() => {
        VERSION FUNCTION 0x1 "function version";
        KIND FUNCTION 0x2 "function kind (0 filter, 1 codec)";
        SIGNER FUNCTION 0x3 "function signer";
        DESCRIPTION FUNCTION 0x4 "function description";
    }
    /// Attributes of the running command.
    current 0 => {
        RESPONSE_INTEGRITY CURRENT_COMMAND 0x1 "response integrity check value";
        OBJECT_TYPE CURRENT_COMMAND 0x2 "object type";
        PARTITION_ID CURRENT_COMMAND 0x3 "partition ID";
        OBJECT_ID CURRENT_COMMAND 0x4 "object ID";
        APPEND_ADDRESS CURRENT_COMMAND 0x5 "start address of the append";
        CAPACITY_CHANGE CURRENT_COMMAND 0x6 "change in used capacity";
    }
}

/// The sizes among the preallocation settings. Both ends rely on their order.
#[doc(hidden)]
pub const PREALLOCATION_SIZES: [AttributeId; 6] = [
    root::BOUNDARY_1,
    root::BOUNDARY_2,
    root::GRANULARITY_1,
    root::GRANULARITY_2,
    root::GRANULARITY_3,
    root::FIXED_GRANULARITY,
];

/// The collection that always holds every user object of its partition.
pub const ALL_USER_OBJECTS: u64 = 0x1082;
