mod bounds;
mod sabotage;
mod seeds;
