import type { Snapshot } from '../snapshot.ts'
import { size } from './elements.ts'

const spanMs = 600_000
const colourOf = (name: string): string => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`)

/** Clears the canvas, and returns its context and size, scaled to CSS pixels. */
function surfaceOf(canvas: HTMLCanvasElement): { context: CanvasRenderingContext2D; width: number; height: number } {
  const { width, height } = canvas.getBoundingClientRect()
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio })
  const context = canvas.getContext('2d') as CanvasRenderingContext2D
  context.scale(devicePixelRatio, devicePixelRatio)
  context.font = '12px system-ui, sans-serif'
  return { context, width, height }
}

/**
 * Draws the tracker's rate with the peers' rate stacked on it. The chart spans ten minutes, or two while there are no
 * older samples.
 */
export function drawThroughput(canvas: HTMLCanvasElement, { throughput, timeMs }: Snapshot): void {
  const { context, width, height } = surfaceOf(canvas)
  const [left, top, bottom] = [84, 8, height - 20]
  const shownMs = timeMs - (throughput[0]?.timeMs ?? timeMs) > spanMs / 5 ? spanMs : spanMs / 5
  const samples = throughput.filter((sample) => timeMs - sample.timeMs <= shownMs)
  const peak =
    2 ** Math.ceil(Math.log2(Math.max(2 ** 20, ...samples.map(({ byTracker, byPeers }) => byTracker + byPeers))))
  const xOf = (atMs: number): number => width - ((timeMs - atMs) / shownMs) * (width - left)
  const yOf = (rate: number): number => bottom - (rate / peak) * (bottom - top)
  context.textAlign = 'right'
  for (const rate of [0, peak / 2, peak]) {
    context.fillStyle = colourOf('line')
    context.fillRect(left, yOf(rate), width - left, 1)
    context.fillStyle = colourOf('faint')
    context.fillText(`${size(rate)}/s`, left - 8, yOf(rate) + 4)
  }
  context.fillText('now', width, height - 3)
  context.textAlign = 'left'
  context.fillText(`${shownMs / 60_000} min ago`, left, height - 3)
  for (const layer of ['peers', 'tracker']) {
    context.beginPath()
    context.moveTo(xOf(samples[0]?.timeMs ?? timeMs), bottom)
    for (const sample of samples)
      context.lineTo(xOf(sample.timeMs), yOf(sample.byTracker + (layer === 'peers' ? sample.byPeers : 0)))
    context.lineTo(xOf(samples.at(-1)?.timeMs ?? timeMs), bottom)
    context.fillStyle = colourOf(layer)
    context.fill()
  }
}

/** Draws a row for each member, with the file running from left to right. Rows are labelled if there is room. */
export function drawSwarm(canvas: HTMLCanvasElement, members: Snapshot['swarms'][number]['members']): void {
  const { context, width, height } = surfaceOf(canvas)
  const rowHeight = Math.min(24, height / members.length)
  const left = rowHeight >= 14 ? 90 : 0
  const gap = rowHeight >= 4 ? 1 : 0
  for (const [row, { hostname, cells }] of members.entries()) {
    const y = row * rowHeight
    context.fillStyle = colourOf('faint')
    if (left > 0)
      context.fillText(
        hostname.length > 12 ? `${hostname.slice(0, 11)}…` : hostname,
        0,
        y + rowHeight / 2 + 4,
        left - 6,
      )
    context.fillStyle = colourOf('line')
    context.fillRect(left, y, width - left, rowHeight - gap)
    context.fillStyle = colourOf('peers')
    const xOf = (cell: number): number => Math.round(left + (cell * (width - left)) / cells.length)
    for (let cell = 0; cell < cells.length; cell++) {
      context.globalAlpha = Number(cells[cell]) / 9
      context.fillRect(xOf(cell), y, xOf(cell + 1) - xOf(cell), rowHeight - gap)
    }
    context.globalAlpha = 1
  }
  canvas.onmousemove = ({ offsetY }) => (canvas.title = members[Math.floor(offsetY / rowHeight)]?.hostname ?? '')
}
