format_version: 1
description: Which edges differ between two groups? Shared maps, each subject's graph, and a permutation test.
output: ../results/fmri_groups

# Set FMRIPREP_ROOT to the output of fMRIPrep, and copy participants.tsv there. To try it without a study:
#
#   glarp simulate cohort -o study
#   FMRIPREP_ROOT=$PWD/study glarp run pipelines/fmri_groups.yaml
steps:
  scans:
    read: fmriprep  # this entry of data_catalog.yaml chooses the space and the cleaning
    for_each: [subject]
    # Give real scans one brain mask on their grid, as `mask: brain_mask.nii.gz`.
    options: {max_displacement: 0.5, unreadable: skip}

  # The maps come from the first subjects alone, so a later subject changes nobody else's result.
  shared:
    fit: scans
    gather: subject
    first: 20
    model: lds
    options: {n_states: 4, subjects: subject}  # real scans need more states, such as 30

  maps:
    export: shared

  maps_page:
    report: shared

  graphs:
    transform: scans
    maps: shared

  difference:
    group_test: graphs
    table: ${FMRIPREP_ROOT}/participants.tsv
    options: {test: group, covariates: [age]}
    show: true

  page:
    report: difference
