use chacha20poly1305::{AeadInOut, KeyInit};
use osd_function::{Codec, Function, Parameters, Result, Vec, reject};

/// Encrypts and authenticates. A chunk becomes a nonce (24 bytes), the ciphertext and a tag (16).
pub struct XChaCha20Poly1305(chacha20poly1305::XChaCha20Poly1305);

impl Function for XChaCha20Poly1305 {
    fn new(parameters: &mut Parameters) -> Result<Self> {
        let cipher = KeyInit::new_from_slice(&parameters.hex("key")?);
        Ok(Self(cipher.map_err(|_| "key must have 64 hex digits")?))
    }
}

impl Codec for XChaCha20Poly1305 {
    fn encode(&mut self, plain: &[u8], nonce: [u8; 24], output: &mut Vec<u8>) -> Result {
        output.reserve_exact(nonce.len() + plain.len() + 16);
        output.extend(nonce);
        let start = output.len();
        output.extend_from_slice(plain);
        let tag = self.0.encrypt_inout_detached(&nonce.into(), &[], (&mut output[start..]).into());
        output.extend(tag.map_err(|_| "the chunk is too long")?);
        Ok(())
    }

    fn decode(&mut self, encoded: &[u8], output: &mut Vec<u8>) -> Result {
        let parts = encoded.split_first_chunk::<24>();
        let parts = parts.and_then(|(nonce, rest)| Some((nonce, rest.split_last_chunk::<16>()?)));
        let Some((nonce, (text, tag))) = parts else { reject!("the chunk is cut short") };
        let start = output.len();
        output.extend_from_slice(text);
        let text = (&mut output[start..]).into();
        let opened = self.0.decrypt_inout_detached(nonce.into(), &[], text, tag.into());
        Ok(opened.map_err(|_| "wrong key, or the data was altered")?)
    }
}
