template:
  bootstrap: 5
  # Small enough for 80 columns of output, and for the table of models.
  bslib:
    font-size-root: 14px
    table-cell-padding-x: 0.3rem

# docs/ holds pages that are written by hand.
destination: out/site

# The sidebar and the dates would each look the package up on CRAN.
home:
  sidebar: false
news:
  cran_dates: false

reference:
  - title: Does my result survive without that subject or centre?
    contents:
      - leave_out
      - plot.fulcrum_leave_out
      - summary.fulcrum_leave_out
      - leave_out_test
      - average_effect
      - whole-analyses
      - smallest_reversal
      - reversal_path
      - plot.fulcrum_reversal
      - jackknife_vcov
      - leave_out_fitted
  - title: Which rows or groups drive the fit, and why?
    contents:
      - obs_influence
      - set_influence
      - summary.fulcrum_influence
      - plot.fulcrum_influence
      - influence-methods
      - likelihood_displacement
  - title: Is it more than chance, and is anything hiding?
    contents: [influence_envelope, influential_sets, plot-searches, neighbor_effects, local_influence]
  - title: What is the geometry behind it?
    contents: [set_geometry, weight_path, hat_matrix, plot-groups]
  - title: Is the model curved, or the design collinear?
    contents: [model_curvature, jacobian_leverage, plot-nonlinear, collinearity, effective_dimension]
  - title: Does it take my model?
    contents:
      - fulcrum-package
      - clustered-models
      - panel-models
      - categorical-models
      - survreg-models
      - refitted-models
      - as_equations
      - geometric_influence
  - title: How do I fit an excess relative risk, or a nonlinear glm?
    contents: [clogit_rr, coxph_rr, nonlinear_glm, fit-methods, fit-inference]
  - title: What can I do with a result?
    contents: [fulcrum_table, tidiers]
  - title: Data
    contents: [endometrial, feigl_zelen, finney]

articles:
  - title: Using fulcrum
    navbar: ~
    contents: [fulcrum, medical, panels, tour]
  - title: The papers behind it
    navbar: The papers
    contents: [endometrial, logistic, nonlinear]
