/*
 * The router's configuration. While it is empty, the router changes nothing.
 *
 * Edit it and run "systemctl reload xorpedo", or use xorpsh and end with
 * "save /etc/xorp/config.boot". See config.boot(5), and the examples in
 * /usr/share/doc/xorpedo/examples.
 */
