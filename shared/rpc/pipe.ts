/** An ordered, authenticated byte stream that frames travel in. */
export interface Pipe {
  /** Called once. `onClose` is called once too, whichever side ends the pipe. */
  open(events: PipeEvents): void
  /** Takes the chunks. After `false`, the caller writes nothing more until `onDrain`. */
  write(chunks: Uint8Array[]): boolean
  /** Bytes taken and not yet passed on. */
  readonly backlogBytes: number
  /** Ends the pipe at once. */
  close(reason: Error): void
}

export interface PipeEvents {
  /** The chunk's memory may be used again as soon as this returns. */
  onData: (chunk: Uint8Array) => void
  onDrain: () => void
  onClose: (reason?: Error) => void
}
