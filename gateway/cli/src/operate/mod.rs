//! The operator's tools: setting a network up, and checking on it.

pub mod audit;
pub mod genesis;
pub mod init;
pub mod store;
