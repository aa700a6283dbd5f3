//! The pages, a module for each kind.

pub(crate) mod account;
pub(crate) mod checkpoints;
pub(crate) mod history_csv;
pub(crate) mod home;
pub(crate) mod lists;
pub(crate) mod message;
pub(crate) mod pending;
pub(crate) mod playground;
pub(crate) mod search;
pub(crate) mod validators;
