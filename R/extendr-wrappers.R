# Generated from src/rust/src by tools/document: do not edit by hand.

rust_influence <- function(model, request) .Call(wrap__rust_influence, model, request)

rust_held_out <- function(model, request) .Call(wrap__rust_held_out, model, request)

rust_displacement <- function(model, request) .Call(wrap__rust_displacement, model, request)

rust_real_change <- function(model, request) .Call(wrap__rust_real_change, model, request)

rust_weight_path <- function(model, request) .Call(wrap__rust_weight_path, model, request)

rust_panic <- function(request) .Call(wrap__rust_panic, request)

rust_unwritten <- function(request) .Call(wrap__rust_unwritten, request)

rust_summarize <- function(model, request) .Call(wrap__rust_summarize, model, request)

rust_estimate <- function(model, request) .Call(wrap__rust_estimate, model, request)

rust_describe <- function(model, request) .Call(wrap__rust_describe, model, request)

rust_asymmetry <- function(model, request) .Call(wrap__rust_asymmetry, model, request)

rust_deviance <- function(model, request) .Call(wrap__rust_deviance, model, request)

rust_describe_formula <- function(model, request) .Call(wrap__rust_describe_formula, model, request)

rust_covariance <- function(model, request) .Call(wrap__rust_covariance, model, request)

rust_confirm_panel <- function(model, request) .Call(wrap__rust_confirm_panel, model, request)

rust_reproduce <- function(model, request) .Call(wrap__rust_reproduce, model, request)

rust_profile <- function(model, request) .Call(wrap__rust_profile, model, request)

rust_describe_family <- function(request) .Call(wrap__rust_describe_family, request)

rust_hat_matrix <- function(model, request) .Call(wrap__rust_hat_matrix, model, request)

rust_leverages <- function(model, request) .Call(wrap__rust_leverages, model, request)

rust_partial_leverages <- function(model, request) .Call(wrap__rust_partial_leverages, model, request)

rust_neighbor_effects <- function(model, request) .Call(wrap__rust_neighbor_effects, model, request)

rust_curvature <- function(model, request) .Call(wrap__rust_curvature, model, request)

rust_local_influence <- function(model, request) .Call(wrap__rust_local_influence, model, request)

rust_set_geometry <- function(model, request) .Call(wrap__rust_set_geometry, model, request)

rust_principal_directions <- function(model, request) .Call(wrap__rust_principal_directions, model, request)

rust_fit_collinearity <- function(model, request) .Call(wrap__rust_fit_collinearity, model, request)

rust_matrix_collinearity <- function(request) .Call(wrap__rust_matrix_collinearity, request)

rust_singular_values <- function(request) .Call(wrap__rust_singular_values, request)

rust_effective_dimension <- function(request) .Call(wrap__rust_effective_dimension, request)

rust_whiten <- function(request) .Call(wrap__rust_whiten, request)

rust_leave_out <- function(model, request) .Call(wrap__rust_leave_out, model, request)

rust_nested_test <- function(model, request) .Call(wrap__rust_nested_test, model, request)

rust_estimable_sums <- function(model, request) .Call(wrap__rust_estimable_sums, model, request)

rust_wald_statistics <- function(request) .Call(wrap__rust_wald_statistics, request)

rust_resume <- function() .Call(wrap__rust_resume)

rust_reversal <- function(model, request) .Call(wrap__rust_reversal, model, request)

rust_nested_bound <- function(model, request) .Call(wrap__rust_nested_bound, model, request)

rust_reversal_by_refits <- function(request) .Call(wrap__rust_reversal_by_refits, request)

rust_influential_sets <- function(model, request) .Call(wrap__rust_influential_sets, model, request)

rust_envelope <- function(model, request) .Call(wrap__rust_envelope, model, request)
