//! Why a command failed, and the standard sense code that stands for it.

const RECOVERED: u8 = 0x1;
const MEDIUM: u8 = 0x3;
const HARDWARE: u8 = 0x4;
const ILLEGAL: u8 = 0x5;
const PROTECT: u8 = 0x7;

/// Sense key, additional sense code and qualifier.
type Code = [u8; 3];

const CDB_FIELD: Code = [ILLEGAL, 0x24, 0x00];
const LIST_LENGTH: Code = [ILLEGAL, 0x1a, 0x00];
const LIST_FIELD: Code = [ILLEGAL, 0x26, 0x00];
const NO_SPACE: Code = [PROTECT, 0x55, 0x07];
const NO_RESOURCE: Code = [HARDWARE, 0x55, 0x00];

macro_rules! causes {
    ($($number:literal $name:ident $code:expr, $field:expr, $text:literal;)*) => {
        /// The exact reason for a failure, which T10's own codes are too coarse to give.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
        #[repr(u16)]
        #[non_exhaustive]
        pub enum Cause {
            $(#[doc = $text] #[error($text)] $name = $number,)*
        }

        impl Cause {
            pub(crate) fn from_number(number: u16) -> Self {
                match number {
                    $($number => Self::$name,)*
                    _ => Self::Other,
                }
            }

            pub(crate) fn code(self) -> Code {
                match self { $(Self::$name => $code,)* }
            }

            /// The byte of the CDB that is usually at fault.
            pub(crate) fn field(self) -> Option<u16> {
                match self { $(Self::$name => $field,)* }
            }
        }
    };
}

causes! {
    0x00 Other NO_RESOURCE, None, "the device reported an error";

    0x01 UnknownOperation [ILLEGAL, 0x20, 0x00], Some(0), "unsupported SCSI command";
    0x02 NoSuchLun [ILLEGAL, 0x25, 0x00], None, "no such logical unit";
    0x03 UnsupportedCommand CDB_FIELD, Some(8), "unsupported OSD command";
    0x04 InvalidField CDB_FIELD, None, "invalid field in the command";
    0x05 UnsupportedOption CDB_FIELD, None, "the command asks for an unsupported option";
    0x06 BufferTooShort CDB_FIELD, Some(32), "the buffer is shorter than the command says";
    0x07 TransferTooLarge CDB_FIELD, Some(32), "the transfer is too large for one command";
    0x08 MalformedEnvelope LIST_LENGTH, None, "the envelope does not hold a whole command";
    0x09 TagInUse CDB_FIELD, Some(2), "the envelope tag is in use";
    0x0a UnknownTag CDB_FIELD, Some(2), "no command is parked under this envelope tag";
    0x0b TooManyParked [ILLEGAL, 0x55, 0x03], None, "too many commands are parked";
    0x0c MalformedParameters LIST_FIELD, None, "malformed command parameters";
    0x0d ReplyTooLarge CDB_FIELD, Some(32), "the reply does not fit its buffer";

    0x10 NoSuchPartition CDB_FIELD, Some(16), "no such partition";
    0x11 NoSuchObject CDB_FIELD, Some(24), "no such object";
    0x12 NoSuchCollection CDB_FIELD, Some(24), "no such collection";
    0x13 PartitionExists CDB_FIELD, Some(16), "the partition exists already";
    0x14 ObjectExists CDB_FIELD, Some(24), "the object exists already";
    0x15 ReservedPartitionId CDB_FIELD, Some(16), "partition IDs below 0x10000 are reserved";
    0x16 ReservedObjectId CDB_FIELD, Some(24), "object IDs below 0x10000 are reserved";
    0x17 NotEmpty [ILLEGAL, 0x2c, 0x0a], None, "the partition or collection is not empty";
    0x18 WrongObjectType CDB_FIELD, Some(24), "the command does not apply to this type of object";
    0x19 NoFreeId CDB_FIELD, Some(24), "no free range of IDs was found; request an ID";

    0x20 ReadPastEnd [RECOVERED, 0x3b, 0x17], None, "the read passed the end of the object";
    0x21 StartBeyondEnd CDB_FIELD, Some(40), "the offset is beyond the end of the object";
    0x22 RangeOverflow CDB_FIELD, Some(40), "the range overflows 64 bits";
    0x23 NotByteRecords CDB_FIELD, Some(40), "the range holds records that are not single bytes";
    0x24 SegmentCount LIST_LENGTH, None, "the buffer cannot hold that many segments";
    0x25 EmptySegment LIST_FIELD, None, "a segment has length zero";
    0x26 SegmentDataMismatch CDB_FIELD, Some(32), "the segments do not add up to the length";
    0x27 TooManySegments LIST_FIELD, None, "too many segments for one command";
    0x28 MalformedContinuation CDB_FIELD, Some(48), "malformed or misplaced CDB continuation";

    0x30 MalformedAttributeList LIST_LENGTH, None, "malformed attribute list";
    0x31 WrongPage LIST_FIELD, None, "the attribute page does not belong to this type of object";
    0x32 NotSettable LIST_FIELD, None, "the attribute cannot be set";
    0x33 InvalidAttributeValue LIST_FIELD, None, "invalid value or length for the attribute";
    0x34 TooManyAttributes LIST_FIELD, None, "too many attributes for one command";
    0x35 NoPageFormat CDB_FIELD, Some(52), "the page can be retrieved only as a list";
    0x36 AlreadyMember LIST_FIELD, None, "the object is in that collection already";

    0x40 VersionConflict LIST_FIELD, None, "the version condition does not hold";
    0x41 VersionZero LIST_FIELD, None, "version 0 cannot be written";
    0x42 VersionOverflow LIST_FIELD, None, "the version is at its highest value";
    0x43 UnevenRecords LIST_FIELD, None, "the data does not divide evenly into the records";
    0x44 BatchTooLarge LIST_FIELD, None, "too many operations for one batch";
    0x45 NoSuchUpload LIST_FIELD, None, "the upload is unknown: it expired or lost its object";
    0x46 TooManyUploads [ILLEGAL, 0x55, 0x03], None, "too many uploads are in progress";

    0x50 DeviceFull NO_SPACE, None, "device full";
    0x51 QuotaExceeded NO_SPACE, None, "quota exceeded";
    0x52 HostFull [PROTECT, 0x27, 0x07], None, "the host's disk, which holds the image, is full";
    0x53 CapacityOutOfRange CDB_FIELD, Some(32), "the medium cannot provide that capacity";
    0x54 DamagedData [MEDIUM, 0x11, 0x00], None, "damaged data: a checksum does not match";
    0x55 DamagedMetadata [MEDIUM, 0x11, 0x00], None, "damaged metadata";
    0x56 MediumFailed [MEDIUM, 0x0c, 0x00], None, "input/output error on the medium";
    0x57 ReadOnly [PROTECT, 0x27, 0x00], None, "the device is read-only";
    0x58 NeedsRestart [HARDWARE, 0x44, 0x00], None,
        "the medium failed to flush; the device takes no changes until it is restarted";
}

impl Cause {
    /// Whether [`Sense::detail`](crate::Sense::detail) is the limit that was passed.
    pub(crate) fn states_limit(self) -> bool {
        matches!(
            self,
            Self::TransferTooLarge
                | Self::ReplyTooLarge
                | Self::TooManySegments
                | Self::TooManyAttributes
                | Self::BatchTooLarge
                | Self::TooManyUploads
                | Self::QuotaExceeded
                | Self::CapacityOutOfRange
        )
    }
}
