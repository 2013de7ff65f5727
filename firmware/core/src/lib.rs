//! The object storage device: SCSI commands in, replies out.
