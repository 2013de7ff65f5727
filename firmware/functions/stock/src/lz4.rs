use lz4_flex::block::{compress_into, decompress_into, get_maximum_output_size};
use osd_function::{Codec, Function, MAX_ENCODED, Parameters, Result, Vec, reject};

/// Compresses. A chunk becomes its length (4 bytes, little-endian), then an LZ4 block if that is
/// shorter, or else the bytes themselves.
pub struct Lz4;

impl Function for Lz4 {
    fn new(_: &mut Parameters) -> Result<Self> {
        Ok(Self)
    }
}

impl Codec for Lz4 {
    fn encode(&mut self, plain: &[u8], _: [u8; 24], output: &mut Vec<u8>) -> Result {
        output.extend((plain.len() as u32).to_le_bytes());
        let start = output.len();
        output.resize(start + get_maximum_output_size(plain.len()), 0);
        match compress_into(plain, &mut output[start..]) {
            Ok(length) if length < plain.len() => output.truncate(start + length),
            _ => {
                output.truncate(start);
                output.extend_from_slice(plain);
            }
        }
        Ok(())
    }

    fn decode(&mut self, encoded: &[u8], output: &mut Vec<u8>) -> Result {
        let Some((length, block)) = encoded.split_first_chunk() else { reject!("not LZ4 data") };
        let (start, length) = (output.len(), u32::from_le_bytes(*length) as usize);
        if length == block.len() {
            output.extend_from_slice(block);
            return Ok(());
        }
        output.resize(start + length.min(MAX_ENCODED), 0);
        match decompress_into(block, &mut output[start..]) {
            Ok(written) if written == length => Ok(()),
            _ => reject!("not LZ4 data"),
        }
    }
}
