mod hostile;
mod problems;
mod signs;
