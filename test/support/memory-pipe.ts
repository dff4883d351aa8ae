/** Two pipes joined in memory. While `stalled` is set on one, what it writes stays in its backlog. */
export function memoryPipes() {
  const pipes = [0, 1].map((side) => ({
    backlog: [],
    stalled: false,
    get backlogBytes() {
      return this.backlog.reduce((sum, chunk) => sum + chunk.length, 0)
    },
    open(events) {
      this.events = events
    },
    write(chunks) {
      this.backlog.push(...chunks)
      queueMicrotask(() => this.flush())
      return false
    },
    flush() {
      if (this.stalled) return
      for (const chunk of this.backlog.splice(0)) pipes[1 - side].events?.onData(chunk)
      this.events?.onDrain()
    },
    close() {
      queueMicrotask(() => pipes.forEach(({ events }) => events?.onClose()))
    },
  }))
  return pipes
}
