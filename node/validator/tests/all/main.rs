mod disk;
mod network;
mod resolution;
mod rounds;
mod steps;
mod theorems;
mod wire;
