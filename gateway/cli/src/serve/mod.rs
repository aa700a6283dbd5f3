//! The commands that run servers, and what they share: configuration, keys and data folders.

pub mod config;
pub mod dev;
pub mod folder;
pub mod gateway;
pub mod hangups;
pub mod history;
pub mod keys;
mod links;
mod progress;
pub mod signals;
pub mod source;
pub mod validator;
mod witness;
