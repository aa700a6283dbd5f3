//! The components that pages are made of. None of them reads any data.

mod block;
mod chart;
mod icon;
mod inline;
mod source;

pub(crate) use block::*;
pub(crate) use chart::*;
pub(crate) use icon::*;
pub(crate) use inline::*;
pub(crate) use source::*;
