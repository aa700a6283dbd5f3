mod bounds;
mod cores;
mod exchange;
mod head_start;
mod locks;
mod sabotage;
mod seeds;
