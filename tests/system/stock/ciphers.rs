//! Blowfish, and the two codecs.

use osd_runtime::{Codecs, MAX_SLICE};
use osd_tests::programs::noise;

use super::select::table;
use super::{compiled, filter, on_engine, pipe};

const KEY: &str = "00112233445566778899aabbccddeeff";
const IV: &str = "0f1e2d3c4b5a6978";

fn openssl(arguments: &str, input: &[u8]) -> Vec<u8> {
    pipe("openssl", arguments.split_whitespace(), input)
}

fn encrypt(options: &str, plain: &[u8]) -> Vec<u8> {
    openssl(&format!("enc -provider legacy -provider default -K {KEY} {options}"), plain)
}

#[test]
fn blowfish_decrypts_what_openssl_encrypts() {
    for (options, parameters, lengths) in [
        (format!("-bf-cbc -iv {IV}"), format!("iv={IV}"), [0, 7, 8, 70_001]),
        ("-bf-ecb".into(), "mode=ecb".into(), [0, 1, 16, 999]),
        (format!("-bf-cbc -iv {IV} -nopad"), format!("iv={IV} padding=none"), [0, 8, 16, 4096]),
    ] {
        for plain in lengths.map(|length| noise(1, length)) {
            let decrypted =
                filter("blowfish", &format!("key={KEY} {parameters}"), encrypt(&options, &plain));
            assert!(decrypted.unwrap() == plain, "{options}, {} bytes", plain.len());
        }
    }
    let secret = encrypt("-bf-ecb", b"a secret message");
    let reason = |key: &str, input: &[u8]| {
        filter("blowfish", &format!("key={key} mode=ecb"), input).unwrap_err()
    };
    assert_eq!(reason(IV, &secret), "wrong key, or bad padding");
    assert_eq!(reason(KEY, &secret[1..]), "the length is no multiple of 8");
    assert_eq!(
        reason(KEY, &[b"Salted__", &secret[..]].concat()),
        "encrypted with a password, not a key"
    );
}

#[test]
fn decrypting_then_selecting_equals_awk() {
    let table = table(5000, ",");
    let secret = encrypt(&format!("-bf-cbc -iv {IV}"), table.as_bytes());
    let key = format!("key={KEY} iv={IV}");
    for (blowfish, select) in compiled("blowfish").iter().zip(compiled("select")) {
        let chain = [(blowfish.clone(), &key[..]), (select.clone(), "field=3 min=75")];
        let selected = on_engine(&chain, &secret, 100_000).unwrap();
        assert!(selected == pipe("awk", ["-F,", "$3 >= 75"], table.as_bytes()));
    }
}

#[test]
fn compressing_then_encrypting_gives_the_same_bytes_everywhere_and_reads_back() {
    let key = format!("key={KEY}{KEY}\r\n");
    let text = table(5000, ",").into_bytes();
    let chunks =
        [&text[..MAX_SLICE], &noise(2, MAX_SLICE), &[0; MAX_SLICE], b"", b"x", &text[..4096]];
    let mut results = Vec::new();
    for (lz4, cipher) in compiled("lz4").iter().zip(compiled("xchacha20poly1305")) {
        let start = || Codecs::new(&[(lz4.clone(), ""), (cipher.clone(), &key)]).unwrap();
        let (mut writer, mut reader) = (start(), start());
        let mut stored = vec![Vec::new(); chunks.len()];
        for (index, chunk) in chunks.iter().enumerate() {
            writer.encode(chunk, [index as u8; 24], &mut stored[index]).unwrap();
        }
        for (stored, chunk) in stored.iter().zip(chunks).rev() {
            let mut plain = Vec::new();
            for place in [0, 24, stored.len() - 1] {
                let mut altered = stored.clone();
                altered[place] ^= 1;
                let fault = reader.decode(&altered, &mut plain).unwrap_err();
                assert_eq!(fault.to_string(), "wrong key, or the data was altered");
                assert_eq!(fault.position, Some(1));
            }
            reader.decode(stored, &mut plain).unwrap();
            assert!(plain == chunk);
        }
        assert_eq!(stored[1].len(), MAX_SLICE + 44);
        assert!(stored[0].len() < MAX_SLICE * 4 / 5 && stored[2].len() < 400);
        results.push(stored);
    }
    assert!(results.iter().all(|stored| *stored == results[0]));
}

#[test]
fn lz4_reads_the_block_format_and_refuses_other_bytes() {
    // Three literals, a match of 4 + 8 bytes from 3 back, and five literals.
    let block = b"\x14\0\0\0\x38abc\x03\0\x50vwxyz";
    for module in compiled("lz4") {
        let (mut codecs, mut plain) = (Codecs::new(&[(module.clone(), "")]).unwrap(), Vec::new());
        for bad in [&block[..3], &block[..12], b"\xff\xff\xff\xff\x10a", b"\x09\0\0\0\x10a\x09\0"] {
            assert_eq!(codecs.decode(bad, &mut plain).unwrap_err().to_string(), "not LZ4 data");
        }
        codecs.decode(block, &mut plain).unwrap();
        assert_eq!(plain, b"abcabcabcabcabcvwxyz");
    }
}

/// OpenSSL lacks XChaCha20-Poly1305, but has all of its parts.
#[test]
fn the_cipher_equals_openssl() {
    let chacha = |key: &[u8], iv: &[u8], input: &[u8]| {
        openssl(&format!("enc -chacha20 -K {} -iv {}", hex::encode(key), hex::encode(iv)), input)
    };
    let (key, plain) = (noise(5, 32), noise(6, 1024));
    for module in compiled("xchacha20poly1305") {
        let chain = [(module.clone(), format!("key={}", hex::encode(&key)))];
        let mut stored = Vec::new();
        Codecs::new(&chain).unwrap().encode(&plain, [9; 24], &mut stored).unwrap();
        let nonce = &stored[..24];

        // HChaCha20 is the first and last row of a block, without the final addition.
        let block = chacha(&key, &nonce[..16], &[0; 64]);
        let (rows, added) =
            ([&block[..16], &block[48..]].concat(), [b"expand 32-byte k", &nonce[..16]].concat());
        let word = |bytes: &[u8], index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let subkey =
            (0..8).flat_map(|at| word(&rows, at).wrapping_sub(word(&added, at)).to_le_bytes());
        let iv = [&[0; 8], &nonce[16..]].concat();
        let stream = chacha(&subkey.collect::<Vec<_>>(), &iv, &[&[0; 64], &plain[..]].concat());
        let tag = openssl(
            &format!("mac -binary -macopt hexkey:{} poly1305", hex::encode(&stream[..32])),
            &[&stream[64..], &[0; 8], &1024u64.to_le_bytes()].concat(),
        );
        assert!(stored[24..] == [&stream[64..], &tag].concat());
    }
}
