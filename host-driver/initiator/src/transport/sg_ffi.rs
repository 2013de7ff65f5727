//! The system calls of the SCSI generic driver (`<scsi/sg.h>`, version 3).
//!
//! A command is the header of `SG_IO`, but sent with `write` and collected with `read`. The ioctl
//! itself will not do: Linux's virtio-scsi never times a command out, so it would wait for ever
//! on a dead daemon, and a signal restarts it, which runs the command twice.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::Buffers;

const SG_SET_RESERVED_SIZE: libc::Ioctl = 0x2275;
const SG_GET_SG_TABLESIZE: libc::Ioctl = 0x227f;
const BLKSECTGET: libc::Ioctl = 0x1267;
const DIRECTION_NONE: c_int = -1;
const DIRECTION_OUT: c_int = -2;
const DIRECTION_IN: c_int = -3;
const QUEUE_AT_TAIL: c_uint = 0x10;
const SENSE_SIZE: usize = 96;
/// `SG_MAX_QUEUE`, for one descriptor.
const MAX_IN_FLIGHT: usize = 16;

/// `struct sg_io_hdr`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    dxfer_direction: c_int,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: c_uint,
    dxferp: *mut c_void,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: c_uint,
    flags: c_uint,
    pack_id: c_int,
    usr_ptr: *mut c_void,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: c_int,
    duration: c_uint,
    info: c_uint,
}

impl Header {
    fn blank() -> Self {
        // SAFETY: all fields are integers or raw pointers.
        Self { interface_id: b'S'.into(), ..unsafe { std::mem::zeroed() } }
    }

    fn done(&self, sense: [u8; SENSE_SIZE]) -> Done {
        let room = if self.dxfer_direction == DIRECTION_IN { self.dxfer_len as usize } else { 0 };
        Done {
            status: self.status,
            host_status: self.host_status,
            data_in_len: room.saturating_sub(self.resid.try_into().unwrap_or(0)),
            sense,
            sense_len: usize::from(self.sb_len_wr).min(SENSE_SIZE),
        }
    }
}

/// The data of a command: the driver takes one direction only.
pub(super) enum Transfer<'a> {
    Out(&'a [&'a [u8]]),
    In(&'a mut [u8]),
}

pub(super) struct Done {
    pub(super) status: u8,
    pub(super) host_status: u16,
    pub(super) data_in_len: usize,
    sense: [u8; SENSE_SIZE],
    sense_len: usize,
}

impl Done {
    pub(super) fn sense(&self) -> &[u8] {
        &self.sense[..self.sense_len]
    }
}

/// The most scatter/gather segments in a command.
pub(super) fn max_segments(file: &File) -> io::Result<usize> {
    integer_ioctl(file, SG_GET_SG_TABLESIZE, 0)
}

/// The most bytes in a command. On an sg device `BLKSECTGET` counts bytes, not sectors.
pub(super) fn max_bytes(file: &File) -> io::Result<usize> {
    integer_ioctl(file, BLKSECTGET, 0)
}

/// Asks the driver to keep a buffer. If it will not, it allocates one for each command.
pub(super) fn reserve(file: &File, bytes: usize) {
    let _ = integer_ioctl(file, SG_SET_RESERVED_SIZE, bytes.try_into().unwrap_or(c_int::MAX));
}

fn integer_ioctl(file: &File, request: libc::Ioctl, mut value: c_int) -> io::Result<usize> {
    // SAFETY: on an sg device, each request of this module reads or writes one `int`.
    if unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut value) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(value.try_into().unwrap_or(0))
}

/// Runs a command. An error closes the file, so that no later `read` can complete the command
/// into buffers that are gone.
pub(super) fn run(
    file: File,
    cdb: &[u8],
    transfer: Transfer<'_>,
    timeout: Duration,
) -> io::Result<(File, Done)> {
    let mut sense = [0; SENSE_SIZE];
    // SAFETY: data-in and sense stay borrowed until this, the only command, is collected.
    unsafe { send(&file, 0, cdb, transfer, &mut sense, timeout)? };
    let header = receive(&file, timeout)?;
    Ok((file, header.done(sense)))
}

/// Many commands in flight, on a descriptor of their own and in buffers that last as long.
pub(super) struct Many {
    file: File,
    buffers: Buffers,
    senses: Box<[[u8; SENSE_SIZE]; MAX_IN_FLIGHT]>,
    in_flight: usize,
}

impl Many {
    pub(super) fn new(file: File) -> Self {
        Self { file, buffers: Buffers::default(), senses: Box::new([[0; _]; _]), in_flight: 0 }
    }

    pub(super) fn divide(&mut self, depth: usize, size: usize) -> io::Result<usize> {
        if self.in_flight > 0 {
            return Err(Errno::BUSY.into());
        }
        Ok(self.buffers.divide(depth.min(MAX_IN_FLIGHT), size))
    }

    pub(super) fn buffers(&mut self, slot: usize) -> [&mut [u8]; 2] {
        self.buffers.of(slot)
    }

    pub(super) fn submit(
        &mut self,
        slot: usize,
        cdb: &[u8],
        (out, room): (Range<usize>, usize),
        timeout: Duration,
    ) -> io::Result<()> {
        let [data_out, data_in] = self.buffers.of(slot);
        let parts = [&data_out[out]];
        let transfer =
            if room > 0 { Transfer::In(&mut data_in[..room]) } else { Transfer::Out(&parts) };
        // SAFETY: both buffers are on the heap, `divide` leaves them there while a command is in
        // flight, and `complete` has them to itself.
        unsafe { send(&self.file, slot, cdb, transfer, &mut self.senses[slot], timeout)? };
        self.in_flight += 1;
        Ok(())
    }

    pub(super) fn complete(&mut self, timeout: Duration) -> io::Result<(usize, Done)> {
        let header = receive(&self.file, timeout)?;
        self.in_flight -= 1;
        let slot = header.pack_id as usize;
        Ok((slot, header.done(self.senses[slot])))
    }
}

/// # Safety
///
/// Data-in and `sense` must be valid and unborrowed during any later [`receive`] on `file`, until
/// one returns this command.
unsafe fn send(
    file: &File,
    slot: usize,
    cdb: &[u8],
    transfer: Transfer<'_>,
    sense: &mut [u8; SENSE_SIZE],
    timeout: Duration,
) -> io::Result<()> {
    let too_large = |_| io::Error::from(io::ErrorKind::InvalidInput);
    let mut parts = Vec::new();
    let (direction, data, length) = match transfer {
        Transfer::In(buffer) => (DIRECTION_IN, buffer.as_mut_ptr().cast(), buffer.len()),
        Transfer::Out(given) => {
            // `IoSlice` has the layout of `struct iovec`.
            parts.extend(given.iter().filter(|part| !part.is_empty()).map(|p| IoSlice::new(p)));
            let direction = if parts.is_empty() { DIRECTION_NONE } else { DIRECTION_OUT };
            (direction, parts.as_mut_ptr().cast(), given.iter().map(|part| part.len()).sum())
        }
    };
    let header = Header {
        dxfer_direction: direction,
        cmd_len: cdb.len().try_into().map_err(too_large)?,
        mx_sb_len: SENSE_SIZE as u8,
        iovec_count: parts.len().try_into().map_err(too_large)?,
        dxfer_len: length.try_into().map_err(too_large)?,
        dxferp: data,
        cmdp: cdb.as_ptr(),
        sbp: sense.as_mut_ptr(),
        timeout: timeout.as_millis().clamp(1, c_int::MAX as u128) as c_uint,
        flags: QUEUE_AT_TAIL,
        pack_id: slot as c_int,
        ..Header::blank()
    };
    // SAFETY: the header points at buffers of the stated sizes. Without the flag for direct I/O,
    // the driver reads them only during this call.
    retry(|| unsafe {
        libc::write(file.as_raw_fd(), (&raw const header).cast(), size_of::<Header>())
    })
}

/// Collects the next command that ends.
fn receive(file: &File, timeout: Duration) -> io::Result<Header> {
    wait_until_readable(file, timeout)?;
    let mut header = Header::blank();
    // SAFETY: the driver fills the header, and the buffers that the caller of `send` vouched for.
    retry(|| unsafe {
        libc::read(file.as_raw_fd(), (&raw mut header).cast(), size_of::<Header>())
    })?;
    Ok(header)
}

fn retry(mut call: impl FnMut() -> isize) -> io::Result<()> {
    while call() < 0 {
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(())
}

fn wait_until_readable(file: &File, timeout: Duration) -> io::Result<()> {
    let started = Instant::now();
    loop {
        let left = Timespec::try_from(timeout.saturating_sub(started.elapsed())).ok();
        match poll(&mut [PollFd::new(file, PollFlags::IN)], left.as_ref()) {
            Ok(0) => return Err(Errno::TIMEDOUT.into()),
            Ok(_) => return Ok(()),
            Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
}
