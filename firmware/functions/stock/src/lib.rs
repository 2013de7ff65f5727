//! The filters and codecs that come with the OSD. `docs/writing-functions.md` lists their
//! parameters.
//!
//! Use the modules that `firmware/functions/build` makes of them. This crate has no stable API.

#![no_std]
#![forbid(unsafe_code)]

mod blowfish;
mod lz4;
mod select;
mod sobel;
mod xchacha;

#[doc(hidden)]
pub use self::{
    blowfish::Blowfish, lz4::Lz4, select::Select, sobel::Sobel, xchacha::XChaCha20Poly1305,
};
