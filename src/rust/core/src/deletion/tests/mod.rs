mod every_model;
mod examples;
mod guards;
mod robust;
