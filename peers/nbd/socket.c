/*
 * The watch is edge-triggered, so a session that may take no more just leaves its input unread, at
 * no cost in system calls. A short count says that the socket is empty, or full, as -EAGAIN would.
 */
#include "peers/nbd/socket.h"

#include <sys/socket.h>
#include <unistd.h>

#define EVENTS ((uint32_t)(EPOLLIN | EPOLLRDHUP | EPOLLET))

enum {
	/* Lets a client fetch a large reply while we prepare the next. */
	SEND_BUFFER_BYTES = 1 << 20,
	/* Watching for room wakes us for each reply that is read, so it ends when not needed. */
	EASY_SENDS_TO_UNWATCH = 64
};

static size_t total_length(const struct iovec *parts, size_t count)
{
	size_t length = 0;

	for (size_t i = 0; i < count; i++)
		length += parts[i].iov_len;
	return length;
}

static ssize_t receive_parts(struct transport *transport, struct iovec *parts, size_t count)
{
	struct socket_transport *const socket =
		container_of(transport, struct socket_transport, transport);
	struct msghdr message = { .msg_iov = parts, .msg_iovlen = count };

	if (!socket->readable)
		return -EAGAIN;
	const ssize_t received =
		count == 1 ? recv(socket->watch.fd, parts->iov_base, parts->iov_len, 0)
			   : recvmsg(socket->watch.fd, &message, 0);

	/* The end of the input has no edge of its own if it came with the last bytes. */
	socket->readable = socket->input_closed || received == (ssize_t)total_length(parts, count);
	return received < 0 ? -errno : received;
}

static ssize_t send_parts(struct transport *transport, struct iovec *parts, size_t count)
{
	struct socket_transport *const socket =
		container_of(transport, struct socket_transport, transport);
	const struct msghdr message = { .msg_iov = parts, .msg_iovlen = count };

	if (!socket->writable)
		return -EAGAIN;
	const ssize_t sent = sendmsg(socket->watch.fd, &message, MSG_NOSIGNAL);

	if (sent < 0 && errno != EAGAIN)
		return -errno;
	socket->writable = sent == (ssize_t)total_length(parts, count);
	if (!socket->writable)
		socket->easy_sends = 0;
	else if (socket->easy_sends < EASY_SENDS_TO_UNWATCH)
		socket->easy_sends++;
	const int status =
		loop_watch(socket->loop, &socket->watch,
			   socket->easy_sends < EASY_SENDS_TO_UNWATCH ? EVENTS | EPOLLOUT : EVENTS);

	if (status)
		return status;
	return sent < 0 ? -EAGAIN : sent;
}

static void note_events(struct loop_watch *watch, uint32_t events)
{
	struct socket_transport *const socket = container_of(watch, struct socket_transport, watch);

	socket->input_closed |= (events & EPOLLRDHUP) != 0;
	socket->readable |= (events & (EPOLLIN | EPOLLRDHUP)) != 0;
	socket->writable |= (events & EPOLLOUT) != 0;
	socket->ready(socket, events & (EPOLLHUP | EPOLLERR));
}

int socket_transport_open(struct socket_transport *socket, struct loop *loop, int fd,
			  void (*ready)(struct socket_transport *socket, bool gone))
{
	const int room = SEND_BUFFER_BYTES;

	*socket = (struct socket_transport){
		.transport = { receive_parts, send_parts },
		.loop = loop,
		.watch = { .ready = note_events, .fd = fd },
		.ready = ready,
		.writable = true,
		.easy_sends = EASY_SENDS_TO_UNWATCH,
	};
	const int status = setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &room, sizeof(room))
				   ? -errno
				   : loop_watch(loop, &socket->watch, EVENTS);

	if (status)
		socket_transport_close(socket);
	return status;
}

void socket_transport_close(struct socket_transport *socket)
{
	if (socket->watch.fd < 0)
		return;
	loop_unwatch(socket->loop, &socket->watch);
	close(socket->watch.fd);
	socket->watch.fd = -1;
}
