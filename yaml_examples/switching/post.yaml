# Moves the finished chain of before.yaml to another form, with no call of its likelihood or of
# any theory. From the repository root:
#   cobaya-run yaml_examples/switching/before.yaml
#   cobaya-run yaml_examples/switching/post.yaml
# `covlike reweight` does the same, and also says whether the old samples are enough.
output: chains/switching_before

post:
  suffix: matching_prior
  skip: 0.3
  remove:
    likelihood: survey
  add:
    likelihood:
      survey:                       # the same name as the one removed
        class: covlike_cobaya.Reweighted
        form: matching_prior
        n_params: 2
        # A chain made by one of covlike_cobaya's classes records these three itself.
        from_form: gaussian
        n_sims: 100
        n_data: 20
