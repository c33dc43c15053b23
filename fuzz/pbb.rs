//! Backbone frames, and the frames of an I-component.
#![no_main]

mod worker;

use std::sync::LazyLock;

use worker::*;

static SAMPLES: LazyLock<Vec<(PortId, Frame)>> = LazyLock::new(pbb_assortment);

libfuzzer_sys::fuzz_target!(init: add_pbb(), |input: &[u8]| {
    if let Some(varied) = vary(&SAMPLES, input) {
        pass(varied);
    }
});
