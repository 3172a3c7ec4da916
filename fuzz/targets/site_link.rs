#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| reddle_fuzz::site_link(input));
