//! The filters and codecs that come with the OSD. `docs/writing-functions.md` lists their
//! parameters.

#![no_std]

mod blowfish;
mod lz4;
mod select;
mod sobel;
mod xchacha;

pub use self::blowfish::Blowfish;
pub use lz4::Lz4;
pub use select::Select;
pub use sobel::Sobel;
pub use xchacha::XChaCha20Poly1305;
