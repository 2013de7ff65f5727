//! The OSD firmware on an image file or block device of the host.
