format_version: 1
description: Does each subject's second scan find their first? One LDS for each scan, then the matching.
output: ../results/fmri_retest

steps:
  # These two steps stand in for real scans: each simulated subject's run is cut in two. For a real study,
  # put this in their place, with an entry of data_catalog.yaml such as hcp-rest or fmriprep:
  #
  #   scans:
  #     read: hcp-rest
  #     for_each: [subject, session]
  subjects:
    simulate: lds
    for_each: {subject: [1, 2, 3, 4]}
    options: {n_series: 1000, n_steps: 400, n_states: 4, seed: "{subject}"}
  scans:
    prepare: subjects
    for_each: {session: [[0, 0.5], [0.5, 1]]}
    options: {part: "{session}"}

  fits:
    fit: scans
    model: lds
    options: {n_states: 4}  # real scans need more, such as 30

  maps:
    export: fits

  matching:
    compare: fits
    retest: session
    show: true

  page:
    report: matching
