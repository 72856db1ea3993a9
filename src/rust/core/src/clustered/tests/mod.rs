mod deletion;
mod sums;
