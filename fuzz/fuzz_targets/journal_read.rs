//! Any file is read as a journal or called damaged.

#![no_main]

use upf_agent::journal::{Damage, VERSION, read_all};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = read_all(bytes);

    // A fuzzer cannot guess a checksum, so the input is also tried as the entries of one sound record.
    let header = [&b"UPFJ"[..], &VERSION.to_le_bytes(), &[0; 8]].concat();
    let record = [&(bytes.len() as u32).to_le_bytes(), &crc32fast::hash(bytes).to_le_bytes(), bytes].concat();
    let file = [header, record].concat();
    assert!(matches!(read_all(&file), Ok(1..) | Err(Damage::Record(_))));
    // A record that a crash cut short counts for nothing.
    assert_eq!(read_all(&file[..file.len() - 1]), Ok(0));
});
