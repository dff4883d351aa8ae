/** Refuses a request. The message is the response's body, unless `json` is given. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Record<string, string> = {},
    readonly json?: object,
  ) {
    super(message)
  }
}
