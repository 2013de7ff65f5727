//! The signed file that carries a function.
//!
//! It is `OSDFUNC`, a format version, the postcard form of [`Contents`], and an Ed25519 signature
//! of all the bytes before it. The magic comes first in what is signed, so a signature that the
//! same key made for another purpose is never valid here.

use alloc::vec::Vec;
use core::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::{Cause, Fault};

const MAGIC: &[u8] = b"OSDFUNC";
const FORMAT: u8 = 1;

/// When a function runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Kind {
    /// Turns an object's data into another stream as it is read.
    Filter,
    /// Encodes chunks as they are written and decodes them as they are read.
    Codec,
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Filter => "filter",
            Self::Codec => "codec",
        })
    }
}

/// What the signer says about a module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest<'a> {
    /// Up to 32 ASCII letters, digits, `-`, `_` and `.`, starting with a letter.
    pub name: &'a str,
    /// Up to 32 ASCII letters, digits, `-`, `_`, `.` and `+`.
    pub version: &'a str,
    /// When it runs.
    pub kind: Kind,
    /// One line of up to 200 bytes.
    pub description: &'a str,
}

impl<'a> Manifest<'a> {
    /// A manifest with an empty description.
    pub const fn new(name: &'a str, version: &'a str, kind: Kind) -> Self {
        Self { name, version, kind, description: "" }
    }

    fn check(&self) -> Result<(), Cause> {
        let is_word = |text: &str, marks: &[u8]| {
            (1..=32).contains(&text.len())
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(&byte))
        };
        let problem = if !is_word(self.name, b"-_.") || !self.name.starts_with(char::is_alphabetic)
        {
            "a name is a letter, then up to 31 of A-Z a-z 0-9 - _ ."
        } else if !is_word(self.version, b"-_.+") {
            "a version is 1 to 32 of A-Z a-z 0-9 - _ . +"
        } else if self.description.len() > 200 || self.description.contains(char::is_control) {
            "a description is one line of up to 200 bytes"
        } else {
            return Ok(());
        };
        Err(Cause::BadPackage(problem))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Contents<'a> {
    signer: [u8; 32],
    manifest: Manifest<'a>,
    module: &'a [u8],
}

/// A well-formed function file. Nothing in it is proven until [`verify`](Self::verify) succeeds.
#[derive(Clone, Copy, Debug)]
pub struct Package<'a> {
    contents: Contents<'a>,
    signed: &'a [u8],
    signature: &'a [u8; 64],
}

impl<'a> Package<'a> {
    /// The most bytes that a file has beside its module.
    pub const MAX_OVERHEAD: usize = 384;

    /// Takes a file apart.
    pub fn parse(file: &'a [u8]) -> Result<Self, Fault> {
        const DAMAGED: Cause = Cause::BadPackage("cut short or damaged");
        let rest = match file.strip_prefix(MAGIC) {
            Some([FORMAT, rest @ ..]) => rest,
            Some([]) => Err(DAMAGED)?,
            Some(_) => Err(Cause::BadPackage("unknown format version"))?,
            None if file.starts_with(b"\0asm") => Err(Cause::BadPackage("an unsigned module"))?,
            None => Err(Cause::BadPackage("not a signed function"))?,
        };
        let (contents, rest) = postcard::take_from_bytes::<Contents>(rest).map_err(|_| DAMAGED)?;
        let (signature, trailing) = rest.split_first_chunk().ok_or(DAMAGED)?;
        if !trailing.is_empty() {
            Err(Cause::BadPackage("bytes after the signature"))?;
        }
        contents.manifest.check()?;
        Ok(Self { contents, signed: &file[..file.len() - rest.len()], signature })
    }

    /// Makes a file. It does not look into the module.
    pub fn sign(manifest: Manifest, module: &[u8], secret: &[u8; 32]) -> Result<Vec<u8>, Fault> {
        manifest.check()?;
        let key = SigningKey::from_bytes(secret);
        let contents = Contents { signer: key.verifying_key().to_bytes(), manifest, module };
        let mut file = postcard::to_extend(&contents, [MAGIC, &[FORMAT]].concat())
            .map_err(|_| Cause::BadPackage("too large"))?;
        file.extend(key.sign(&file).to_bytes());
        Ok(file)
    }

    /// Checks that [`signer`](Self::signer) signed exactly this file. Whether to trust that key is
    /// for the caller to decide.
    pub fn verify(&self) -> Result<(), Fault> {
        VerifyingKey::from_bytes(&self.contents.signer)
            .and_then(|key| key.verify_strict(self.signed, &Signature::from_bytes(self.signature)))
            .map_err(|_| Cause::BadSignature.into())
    }

    /// What the signer says about the module.
    pub fn manifest(&self) -> Manifest<'a> {
        self.contents.manifest
    }

    /// The public key that the file names.
    pub fn signer(&self) -> [u8; 32] {
        self.contents.signer
    }

    /// The WebAssembly module.
    pub fn module(&self) -> &'a [u8] {
        self.contents.module
    }
}

/// The public key that belongs to a secret, which is any 32 random bytes.
pub fn public_key(secret: &[u8; 32]) -> [u8; 32] {
    SigningKey::from_bytes(secret).verifying_key().to_bytes()
}

/// Whether any signature could be valid under this key.
pub fn is_public_key(key: &[u8; 32]) -> bool {
    VerifyingKey::from_bytes(key).is_ok_and(|key| !key.is_weak())
}
