/** Events in order of time, and of scheduling among equals: a binary heap. */
export class EventQueue {
  heap = []
  #scheduled = 0

  push(event) {
    event.order = this.#scheduled++
    let at = this.heap.length
    for (; at > 0 && before(event, this.heap[(at - 1) >> 1]); at = (at - 1) >> 1)
      this.heap[at] = this.heap[(at - 1) >> 1]
    this.heap[at] = event
    return event
  }

  pop() {
    const { heap } = this
    const [first, last] = [heap[0], heap.pop()]
    if (heap.length === 0) return first
    let at = 0
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && before(heap[child + 1], heap[child])) child++
      if (!before(heap[child], last)) break
      heap[at] = heap[child]
    }
    heap[at] = last
    return first
  }
}

const before = (one, other) => one.atMs < other.atMs || (one.atMs === other.atMs && one.order < other.order)
