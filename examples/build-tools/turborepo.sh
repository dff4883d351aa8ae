# For an agent started with --http 7421. Turborepo requires a token, which must be the agent's password if it has one.
export TURBO_API=http://127.0.0.1:7421 TURBO_TEAM=farm TURBO_TOKEN=none
