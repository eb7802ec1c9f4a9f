# An example for GitHub Actions, which has not been run. Copy it to .github/workflows/.
# It wants a runner of your own: the baseline stays on its disk, and timings need the same machine each night.
name: nightly
on:
  schedule: [{cron: "17 2 * * *"}]
  workflow_dispatch:
jobs:
  refit:
    runs-on: self-hosted
    steps:
      - uses: actions/checkout@v4
      - run: make nightly NIGHTLY="$HOME/lobofit-nightly"
      - if: always()
        run: cat "$(ls -d "$HOME"/lobofit-nightly/2*/ | tail -n 1)compare.md" >> "$GITHUB_STEP_SUMMARY"
