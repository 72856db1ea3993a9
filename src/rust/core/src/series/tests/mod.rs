mod cubic;
mod kronecker;
mod summands;
