"""The steps of a job as Prefect tasks. They hold no logic, and pass handles, never frames."""
