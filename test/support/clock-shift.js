// Preloaded into a daemon. Told `{ aheadMs: n }` over IPC, it puts the daemon's wall clock that far ahead.
const { now } = Date

process.on('message', ({ aheadMs }) => (Date.now = () => now() + aheadMs))
