mod cubic;
mod summands;
