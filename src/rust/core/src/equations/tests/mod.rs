mod instruments;
mod own_likelihood;
