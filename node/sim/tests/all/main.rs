mod bounds;
mod cores;
mod locks;
mod sabotage;
mod seeds;
