// Bookings that may have been made. Each is kept whole, key and all, and outlives a reload of the
// page: only the very same request is sure to book nothing twice.

const NAME = "unanswered";
const requests = new Map(JSON.parse(sessionStorage.getItem(NAME)));
const tripOf = ({ from, to }) => JSON.stringify([from, to]);
const save = () => sessionStorage.setItem(NAME, JSON.stringify([...requests]));

export const all = () => [...requests.values()];
export const like = (trip) => requests.get(tripOf(trip));

export function keep(request) {
  requests.set(tripOf(request), request);
  save();
}

export function forget(request) {
  requests.delete(tripOf(request));
  save();
}
