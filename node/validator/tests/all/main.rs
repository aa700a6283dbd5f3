mod disk;
mod http;
mod network;
mod resolution;
mod rounds;
mod steps;
mod theorems;
mod wire;
