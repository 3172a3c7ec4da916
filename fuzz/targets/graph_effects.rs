#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| reddle_fuzz::graph_effects(input));
