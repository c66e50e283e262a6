# A project's deployments on a process work pool. Put this file beside credcore.toml, change
# what is marked, and run: prefect deploy --all
name: fleets

# The flows come from the installed package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /srv/fleets # the project's folder

definitions:
  project: &project
    name: fleets # the portfolio
    work_pool:
      name: pricing # the pool
    parameters:
      config: credcore.toml

# Set no concurrency limit: its slot would outlive a crash, and credcore has a lock of its own.
deployments:
  - <<: *project
    entrypoint: credcore.flows.jobs.yearly
    schedules:
      - cron: "0 6 1 11 *" # as in [schedule]
        timezone: Europe/Brussels
  - <<: *project
    entrypoint: credcore.flows.jobs.check
    schedules:
      - cron: "0 6 2 * *"
        timezone: Europe/Brussels
  - <<: *project
    entrypoint: credcore.flows.jobs.publish
  - <<: *project
    entrypoint: credcore.flows.jobs.rerun
