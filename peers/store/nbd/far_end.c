#include "peers/store/nbd/far_end.h"

#include <errno.h>
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

/* See sock_diag(7). The peer's attribute comes first when no other is asked for. */
struct answer {
	struct nlmsghdr header;
	union {
		struct nlmsgerr failure;
		struct {
			struct unix_diag_msg socket;
			struct nlattr attribute;
			uint32_t peer;
		};
	};
};

static int look_up(uint32_t inode, struct answer *answer)
{
	const struct {
		struct nlmsghdr header;
		struct unix_diag_req request;
	} question = {
		{ sizeof(question), SOCK_DIAG_BY_FAMILY, .nlmsg_flags = NLM_F_REQUEST },
		{ AF_UNIX, .udiag_ino = inode, .udiag_show = UDIAG_SHOW_PEER,
		  .udiag_cookie = { INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE } },
	};
	const int kernel = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);

	memset(answer, 0, sizeof(*answer));
	if (kernel < 0)
		return -EIO;
	const bool answered = send(kernel, &question, sizeof(question), 0) > 0 &&
			      recv(kernel, answer, sizeof(*answer), MSG_DONTWAIT) > 0;

	close(kernel);
	if (answered && answer->header.nlmsg_type == SOCK_DIAG_BY_FAMILY)
		return 0;
	return answered && answer->failure.error == -ENOENT ? -ENOENT : -EIO;
}

struct far_end far_end_of(int socket)
{
	struct stat ours, network;
	struct far_end end;
	struct answer answer;

	/* It is stored, padding and all. */
	memset(&end, 0, sizeof(end));
	if (fstat(socket, &ours) || stat("/proc/self/ns/net", &network) ||
	    look_up((uint32_t)ours.st_ino, &answer) ||
	    answer.attribute.nla_type != UNIX_DIAG_PEER || !answer.peer ||
	    look_up(answer.peer, &answer))
		return end;
	end.network = network.st_ino;
	end.inode = answer.socket.udiag_ino;
	memcpy(end.cookie, answer.socket.udiag_cookie, sizeof(end.cookie));
	return end;
}

bool far_end_closed(const struct far_end *end)
{
	struct answer answer;
	const int status = look_up(end->inode, &answer);

	if (status)
		return status == -ENOENT;
	return memcmp(answer.socket.udiag_cookie, end->cookie, sizeof(end->cookie)) != 0;
}
