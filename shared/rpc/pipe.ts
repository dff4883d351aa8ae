/** An ordered, authenticated byte stream that carries frames. */
export interface Pipe {
  /** Starts delivering events, and must be called once. `onClose` is called once, whichever side ends the pipe. */
  open(events: PipeEvents): void
  /** Accepts all the chunks. If it returns `false`, the caller must write nothing more until `onDrain`. */
  write(chunks: Uint8Array[]): boolean
  /** The bytes that `write` has accepted but that have not been sent yet. */
  readonly backlogBytes: number
  /** Ends the pipe at once. */
  close(reason: Error): void
}

export interface PipeEvents {
  /** The chunk's memory may be reused as soon as this returns. */
  onData: (chunk: Uint8Array) => void
  /** Returns memory that the pipe may read its next chunk into, which spares a copy of it. */
  room: () => Buffer | undefined
  onDrain: () => void
  onClose: (reason?: Error) => void
}
