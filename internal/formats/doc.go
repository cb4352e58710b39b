// Package formats has only tests. They open and drain a data folder that each
// released format wrote, with every kind of state in it.
package formats
