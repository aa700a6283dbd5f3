mod bounds;
mod cores;
mod head_start;
mod locks;
mod sabotage;
mod seeds;
