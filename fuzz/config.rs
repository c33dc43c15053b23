//! The config of a PE or a route server, in any encoding.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| sidestep_control::fuzzing::config(bytes));
