//! What workers record about the frames that they handle.

pub mod counters;
pub mod observer;
