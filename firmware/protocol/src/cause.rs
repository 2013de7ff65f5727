//! Why a command failed, and the standard sense code that stands for it.

const RECOVERED: u8 = 0x1;
const MEDIUM: u8 = 0x3;
const HARDWARE: u8 = 0x4;
const ILLEGAL: u8 = 0x5;
const PROTECT: u8 = 0x7;
const ABORTED: u8 = 0xb;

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

            #[inline]
            pub(crate) fn code(self) -> Code {
                match self { $(Self::$name => $code,)* }
            }

            /// The byte of the CDB that is usually at fault.
            #[inline]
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
    0x0e Aborted [ABORTED, 0x00, 0x06], None, "the command was aborted, and changed nothing";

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

    0x60 CredentialRequired CDB_FIELD, Some(82), "the command needs a credential";
    0x61 BadCredential CDB_FIELD, Some(184),
        "the signature is wrong, or the credential's key was replaced";
    0x62 UnsupportedCapability CDB_FIELD, Some(80), "malformed or unsupported capability";
    0x63 MethodTooWeak CDB_FIELD, Some(82), "the credential's security method is too weak";
    0x64 CapabilityExpired CDB_FIELD, Some(84), "capability expired";
    0x65 CapabilityRevoked CDB_FIELD, Some(140), "capability revoked";
    0x66 PermissionDenied CDB_FIELD, Some(129), "the capability lacks the permission";
    0x67 OutOfScope CDB_FIELD, Some(129), "the capability does not cover this object";
    0x68 OutOfAllowedRange CDB_FIELD, Some(129), "the capability does not cover this range";
    0x69 NonceReused [ILLEGAL, 0x24, 0x06], Some(216), "the command is a replay";
    0x6a NonceOutOfRange [ILLEGAL, 0x24, 0x07], Some(216),
        "the command's time is too far from the device's clock";
    0x6b BadDataSignature [ILLEGAL, 0x26, 0x0f], None, "the signature of the data is wrong";
    0x6c NoParentKey CDB_FIELD, Some(11), "the key that this depends on is not set";
    0x6d ClockNotSet CDB_FIELD, Some(84), "the device's clock is not set, so it cannot judge expiry";

    0x70 NoSuchFunction LIST_FIELD, None, "no such function";
    0x71 BadFunction LIST_FIELD, None, "the function is refused";
    0x72 UntrustedVendor LIST_FIELD, None, "the device does not trust the function's signer";
    0x73 FunctionImmutable CDB_FIELD, Some(16),
        "IDs below 0x10000 hold functions, which can only be loaded, read and removed";
    0x74 FunctionInUse CDB_FIELD, Some(24), "the function is bound, or stored data depends on it";
    0x75 FunctionFailed [ABORTED, 0x00, 0x00], None, "a function failed";
    0x76 HasFunctions CDB_FIELD, Some(24), "the command cannot run the object's functions";
    0x77 TooManyFunctions LIST_FIELD, None, "too many functions in one chain";
    0x78 CodecTooLate LIST_FIELD, None,
        "the codec would miss this command's data; bind it beforehand";
    0x79 CodecsChanged LIST_FIELD, None, "the object's codecs changed during the upload";
    0x7a TooManyChunks CDB_FIELD, Some(32), "the command touches too many chunks of encoded data";
    0x7b ReadUnfinished [RECOVERED, 0x00, 0x16], None, "the functions are still at work; read on";
    0x7c Busy [ABORTED, 0x2c, 0x07], None, "other commands keep the device busy; try again";
}

impl Cause {
    /// Whether the command took effect, but read less than was asked.
    pub fn is_recovered(self) -> bool {
        self.code()[0] == RECOVERED
    }

    /// Whether [`Sense::detail`](crate::Sense::detail) is the limit that was passed.
    pub(crate) fn states_limit(self) -> bool {
        matches!(
            self,
            Self::TransferTooLarge
                | Self::TooManyParked
                | Self::ReplyTooLarge
                | Self::TooManySegments
                | Self::TooManyAttributes
                | Self::BatchTooLarge
                | Self::TooManyUploads
                | Self::QuotaExceeded
                | Self::CapacityOutOfRange
                | Self::TooManyFunctions
                | Self::TooManyChunks
        )
    }
}
