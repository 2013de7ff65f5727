use cbc::cipher::block_padding::{Padding, Pkcs7};
use cbc::cipher::{Array, BlockCipherDecrypt, BlockModeDecrypt, InnerIvInit, KeyInit};
use osd_function::{Filter, Function, Parameters, Result, Vec, reject};

const BLOCK: usize = 8;

enum Mode {
    Ecb(blowfish::Blowfish),
    Cbc(cbc::Decryptor<blowfish::Blowfish>),
}

/// Decrypts what OpenSSL's `bf-cbc` or `bf-ecb` wrote.
pub struct Blowfish {
    mode: Mode,
    padded: bool,
    started: bool,
    /// Ciphertext that is no whole block yet, or that may be the block with the padding.
    held: Vec<u8>,
}

impl Function for Blowfish {
    fn new(parameters: &mut Parameters) -> Result<Self> {
        let cipher = blowfish::Blowfish::new_from_slice(&parameters.hex("key")?)
            .map_err(|_| "key must have 8 to 112 hex digits")?;
        let mode = match parameters.choice("mode", &[("cbc", true), ("ecb", false)])? {
            Some(false) if parameters.text("iv").is_some() => reject!("mode=ecb takes no iv"),
            Some(false) => Mode::Ecb(cipher),
            _ => Mode::Cbc(
                cbc::Decryptor::inner_iv_slice_init(cipher, &parameters.hex("iv")?)
                    .map_err(|_| "iv must have 16 hex digits")?,
            ),
        };
        let padded = parameters.choice("padding", &[("pkcs7", true), ("none", false)])?;
        Ok(Self { mode, padded: padded.unwrap_or(true), started: false, held: Vec::new() })
    }
}

impl Blowfish {
    fn decrypt(&mut self, bytes: &mut [u8]) -> Result {
        if !self.started && bytes.starts_with(b"Salted__") {
            reject!("encrypted with a password, not a key");
        }
        self.started |= !bytes.is_empty();
        let (blocks, _) = Array::slice_as_chunks_mut(bytes);
        match &mut self.mode {
            Mode::Ecb(cipher) => BlockCipherDecrypt::decrypt_blocks(cipher, blocks),
            Mode::Cbc(cipher) => cipher.decrypt_blocks(blocks),
        }
        Ok(())
    }
}

impl Filter for Blowfish {
    fn filter(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result {
        let start = output.len();
        output.reserve_exact(BLOCK + input.len());
        output.append(&mut self.held);
        output.extend_from_slice(input);
        let ready = (output.len() - start).saturating_sub(self.padded.into()) / BLOCK * BLOCK;
        self.held.extend(output.drain(start + ready..));
        self.decrypt(&mut output[start..])
    }

    fn finish(&mut self, output: &mut Vec<u8>) -> Result {
        // An object that has no data yet reads as empty.
        if self.held.is_empty() {
            return Ok(());
        }
        let Ok(mut block) = <[u8; BLOCK]>::try_from(&self.held[..]) else {
            reject!("the length is no multiple of 8");
        };
        self.decrypt(&mut block)?;
        output
            .extend_from_slice(Pkcs7::raw_unpad(&block).map_err(|_| "wrong key, or bad padding")?);
        Ok(())
    }
}
